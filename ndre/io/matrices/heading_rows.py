"""Tell a table's titles and header from a first row of data that has a fault."""

import enum
import re

from ndre.io.matrices import lines

#: Matches a cell that was meant as a number, readable or not. Any other cell is a label.
is_entry = re.compile(
    r"(?i)[-+($€£]*[.,]?\d.*|[-+]?(nan|inf|infinity|n/?a|null|#.+[!?]|#n/a)"
).fullmatch
# What people and programs write for a missing value. Three dashes or more are a ruled line.
_is_gap = re.compile(r"(?i)|[-–—]{1,2}|[?*_.…]+|n\.?[ad]\.?|none|missing|tbd").fullmatch
_is_number = re.compile(lines.NUMBER).fullmatch


class HeadingRole(enum.Enum):
    """What a row above the first clean one is."""

    HEADING = enum.auto()
    #: The row is skipped, but may be data.
    DOUBTFUL = enum.auto()
    #: The row is read, so that its fault is reported.
    DATA = enum.auto()


def classify_row(
    cells: list[str], last_row: list[str], delimited: bool, under_header: bool
) -> HeadingRole:
    """The role of a row that starts with a word or has no entry, judged by the table's last row.

    `delimited` says that cells are separated by a mark and not by white space, and `under_header`
    that a header has already been found above this row.
    """
    # `labelled`: the table's rows start with a label.
    labelled, rest = not is_entry(last_row[0] if last_row else ""), cells[1:]
    numbers = [cell for cell in rest if _is_number(cell.replace(",", "."))]
    words = sum(not (is_entry(cell) or _is_gap(cell)) for cell in rest)
    gaps = sum(bool(_is_gap(cell)) for cell in rest)
    same_width = len(cells) == len(last_row)
    if not any(map(is_entry, cells)):
        # "level,-,-" may have lost its values, or may give the units of pure numbers.
        blank = labelled or (same_width and bool(_is_gap(cells[0])))
        suspicious = (same_width and any(rest)) or (under_header and labelled) or not labelled
        return HeadingRole.DOUBTFUL if blank and suspicious and not words else HeadingRole.HEADING
    if same_width and all(map(is_entry, rest)):
        return HeadingRole.DATA
    if not numbers:
        return HeadingRole.DOUBTFUL if labelled and gaps and not words else HeadingRole.HEADING
    # From here on, the row has numbers beside its words or gaps.
    fractions = not all(number.isdigit() for number in numbers)
    if not labelled:
        if _is_gap(cells[0]) and not words:
            return HeadingRole.DATA
        like_data = same_width and (delimited or fractions or under_header)
        return HeadingRole.DOUBTFUL if like_data or gaps else HeadingRole.HEADING
    mostly_numbers = 2 * len(numbers) >= len(last_row)
    if words:
        is_data = mostly_numbers and delimited and same_width
    else:
        is_data = mostly_numbers or (delimited and (under_header or same_width))
    if is_data:
        return HeadingRole.DATA
    is_prose = words and not (delimited or gaps or mostly_numbers or fractions or under_header)
    return HeadingRole.HEADING if is_prose or "=" in cells else HeadingRole.DOUBTFUL


def is_numbering(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, … or 1, 2, 3, …."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in (0, 1))
