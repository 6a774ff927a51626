"""Any text as ASCII that pdflatex sets with no package."""

import re
import unicodedata

# TeX's largest dimension is under six metres.
_LONGEST = 400
_SYMBOLS = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"{}`{}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
}
_MATHS = {
    "±": r"\pm",
    "×": r"\times",
    "·": r"\cdot",
    "≤": r"\le",
    "≥": r"\ge",
    "≈": r"\approx",
    "≠": r"\ne",
    "−": "-",
    "∞": r"\infty",
    "→": r"\to",
    "‖": r"\|",
    "√": r"\surd",
    "°": r"{}^\circ",
    "ℋ": r"\mathcal{H}",
    "ℒ": r"\mathcal{L}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
# The other capitals, and omicron, look like Latin letters and have no command.
_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def text(value: str) -> str:
    """What has no form in LaTeX is shown by its code point."""
    value = " ".join(unicodedata.normalize("NFC", value).split())
    value = value if len(value) <= _LONGEST else value[:_LONGEST] + "..."
    escaped = "".join(map(_character, value))
    return re.sub(r"\b(\d\.\d)e(-?\d+)\b", r"\\ensuremath{\1\\cdot10^{\2}}", escaped)


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if " " <= char <= "~":
        return char
    if maths := _MATHS.get(char) or _greek(char):
        return rf"\ensuremath{{{maths}}}"
    parts = unicodedata.normalize("NFKD", char)
    base, marks = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and marks in _ACCENTS:
        return rf"\{_ACCENTS[marks]}{{{base}}}"
    if parts == char:
        return f"{{[}}U+{ord(char):04X}{{]}}"
    plain, kind = "".join(map(_character, parts)), unicodedata.decomposition(char).split(" ")[0]
    script = {"<super>": "^", "<sub>": "_"}.get(kind)
    return rf"\ensuremath{{{{}}{script}{{\mbox{{\scriptsize {plain}}}}}}}" if script else plain


def _greek(char: str) -> str | None:
    match = _GREEK.fullmatch(unicodedata.name(char, ""))
    if match is None or not "Α" <= char <= "ω" or match[2] == "OMICRON":
        return None
    name = match[2].replace("LAMDA", "LAMBDA").lower()
    if match[1] == "SMALL":
        return "\\" + name
    return "\\" + name.title() if char in _CAPITALS else None
