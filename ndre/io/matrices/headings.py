"""Tell a table's titles and header from a first row of data that has a fault."""

import enum
import re

from ndre.io.matrices import lines

#: What was meant as an entry, readable or not; any other cell is a label.
is_entry = re.compile(
    r"(?i)[-+($€£]*[.,]?\d.*|[-+]?(nan|inf|infinity|n/?a|null|#.+[!?]|#n/a)"
).fullmatch
# What people and programs write for a missing value. Three dashes or more are a rule.
_is_gap = re.compile(r"(?i)|[-–—]{1,2}|[?*_.…]+|n\.?[ad]\.?|none|missing|tbd").fullmatch
_is_number = re.compile(lines.NUMBER).fullmatch


class HeadingRole(enum.Enum):
    """What a row above the first clean one is."""

    HEADING = enum.auto()
    #: It is skipped, but may be data.
    DOUBTFUL = enum.auto()
    #: It is read, so that its fault is reported.
    DATA = enum.auto()


def verdict(cells: list[str], last: list[str], delimited: bool, under_header: bool) -> HeadingRole:
    """Judge a row that starts with a word or has no entry, by the table's `last` row."""
    labelled, rest = not is_entry(last[0] if last else ""), cells[1:]
    numbers = [cell for cell in rest if _is_number(cell.replace(",", "."))]
    words = sum(not (is_entry(cell) or _is_gap(cell)) for cell in rest)
    gaps = sum(bool(_is_gap(cell)) for cell in rest)
    same_width = len(cells) == len(last)
    if not any(map(is_entry, cells)):
        # "level,-,-" may have lost its values, or may give the units of pure numbers.
        blank = labelled or (same_width and bool(_is_gap(cells[0])))
        said = (same_width and any(rest)) or (under_header and labelled) or not labelled
        return HeadingRole.DOUBTFUL if blank and said and not words else HeadingRole.HEADING
    if same_width and all(map(is_entry, rest)):
        return HeadingRole.DATA
    if not numbers:
        return HeadingRole.DOUBTFUL if labelled and gaps and not words else HeadingRole.HEADING
    fractions = not all(number.isdigit() for number in numbers)
    if not labelled:
        if _is_gap(cells[0]) and not words:
            return HeadingRole.DATA
        like_data = same_width and (delimited or fractions or under_header)
        return HeadingRole.DOUBTFUL if like_data or gaps else HeadingRole.HEADING
    most = 2 * len(numbers) >= len(last)
    if words:
        is_data = most and delimited and same_width
    else:
        is_data = most or (delimited and (under_header or same_width))
    if is_data:
        return HeadingRole.DATA
    is_prose = words and not (delimited or gaps or most or fractions or under_header)
    return HeadingRole.HEADING if is_prose or "=" in cells else HeadingRole.DOUBTFUL


def counts(cells: list[str]) -> bool:
    """Whether they read 0, 1, 2, … or 1, 2, 3, …."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in (0, 1))
