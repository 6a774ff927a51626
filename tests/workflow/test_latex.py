import shutil

import pytest

from checkout import compiles
from workflow.lib.reporting import latex
from workflow.lib.reporting.markup import Grid, write_documents

ODD = "β-scheme, Δt ≤ 0.1; h‖ℋ‖ x² a₀ é ñ ų 日本 🙂 \x07 T_1 & 50% $x$ "
ODD += '\\input{a} "q" #1 [x] ~^ `! Ο ϑ'
needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is missing")


def test_known_signs_keep_their_look_and_others_their_code():
    expected = r"\ensuremath{\beta} \'{e} {[}U+65E5{]} \ensuremath{1.5\cdot10^{-3}}"
    assert latex.text("β é 日 1.5e-3") == expected


@needs_pdflatex
def test_any_text_and_any_length_compiles(tmp_path):
    every = "".join(map(chr, [*range(0x700), *range(0x1D00, 0x2300), *range(0x1D400, 0x1D440)]))
    notes = [every[i : i + 60] for i in range(0, len(every), 60)]
    rows = [[ODD, "*" + "W" * 5000]] + [[f"[{i}", "1.0e-9"] for i in range(1700)]
    grid = Grid([ODD, "b"], rows, [(ODD, 2)])
    write_documents(str(tmp_path / "t"), ODD, [grid], notes, ["tex"])
    assert (tmp_path / "t.tex").read_text().isascii() and compiles(tmp_path / "t.tex")
