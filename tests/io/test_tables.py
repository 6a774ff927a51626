"""Gaps in a table's first row, numbered labels and totals. The plant has three states."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import ndre

CLEAN = {
    "A": "-1,0,0/0,-2,0/0,0,-3",
    "B": "0.5,3.5/1.5,0.5/2.5,1.5",
    "C": "0.5,1.5,2.5/3.5,0.5,1.5",
}
ROWS = "flow,0.5,1.5,2.5/heat,3.5,0.5,1.5"
pytestmark = pytest.mark.filterwarnings("error::ndre.UsageWarning")


@pytest.fixture(params=["commas", "semicolons", "tabs", "sheet"])
def read(request, tmp_path):
    """Reads the plant with one term replaced. A slash ends a line."""

    def read(term, text):
        for name, rows in (CLEAN | {term: text}).items():
            rows, path = rows.replace("/", "\n") + "\n", tmp_path / f"{name}.txt"
            if request.param == "sheet":
                book = openpyxl.Workbook()
                for row in rows.splitlines():
                    book.active.append(row.split(","))
                book.save(path)
            elif request.param == "semicolons":
                path.write_text(rows.replace(",", ";").replace(".", ","))
            else:
                path.write_text(rows.replace(",", "\t" if request.param == "tabs" else ","))
        problem = ndre.read_problem(tmp_path, lqr=True)
        return -problem.D if term == "A" else getattr(problem, term)

    return read


def numbers(text):
    return np.array([row.split(",") for row in text.split("/")], float)


@pytest.mark.parametrize("header", ["", "output,x,y,z/", "Sensors/,x,y,z/"])
@pytest.mark.parametrize(
    "row", ["1.5,,2.5", "1.5,-,2.5", "1.5,2.5,", ",1,2", "1,oops,2", "-,-,2", "1,2,3,4"]
)
@pytest.mark.parametrize("form", ["level,{}/" + ROWS, ROWS + "/level,{}"])
def test_a_row_with_a_gap_is_refused(header, row, form, read):
    with pytest.raises(ndre.FileFormatError, match=r"line \d"):
        read("C", header + form.format(row))


@pytest.mark.parametrize("row", ["-,-,2.5", "?,1.5,", ",1.5,2.5"])
def test_so_is_one_without_a_label(row, read):
    with pytest.raises(ndre.FileFormatError, match=r"line \d"):
        read("C", f"{row}/{CLEAN['C']}")


@pytest.mark.parametrize(
    ("term", "text", "doubt"),
    [
        ("C", "output,x,y,z/level,-,-,-/" + ROWS, "line 2.* row with gaps"),
        ("C", "output,x,y,z/level,,,/" + ROWS, "line 2.* row with gaps"),
        ("C", "level,low,high,2.5/" + ROWS, "line 1.* row with gaps"),
        ("C", "-,-,-/" + CLEAN["C"], "line 1.* row with gaps"),
        ("C", "1,2,3/" + CLEAN["C"], "number the columns"),
        ("C", "0,1,2/" + CLEAN["C"], "number the columns"),
        ("C", "Sensors/10,20,30/" + CLEAN["C"], "line 2.* number the columns"),
        ("C", "sensor,1,2,3/flow,1,0,0/heat,0,0,1", "number the columns"),
        ("C", "1,2,3/1.0,0.0,0.0", "number the columns"),
        ("C", ",0.5,1,2/" + ROWS, "number the columns"),
        ("B", "node,u1,u2/7,0.5,1/3,1,0/12,0,1", "number the rows"),
        ("C", "1,1,0,0/2,0,0,1/3,0,1,1", "number the rows"),
        ("B", "0,0.5,3.5/1,1.5,0.5/2,2.5,1.5", "number the rows"),
        ("B", "state,u1,u2/1,1,0/2,0,1/3,1,1", "number the rows"),
        ("B", "Zustand,Kraft/1,1/2,0/3,-1.0", "number the rows"),
        ("C", f"output,x,y,z/{ROWS}/Total,4.0,2.0,4.0", "'Total'.* totals"),
        ("C", f"SUM:,4,2,4/{ROWS}", "'SUM:'.* totals"),
        ("C", f"{ROWS}/razem,4,2,4", "last row.* sum"),
        ("C", CLEAN["C"] + "/4,2,4", "last row.* sum"),
        ("B", "u1,u2,total/1,0,1/0,1,1/1,1,2", "column 'total'"),
        ("B", "0.5,3.5,4/1.5,0.5,2/2.5,1.5,4", "last column.* sum"),
    ],
)
def test_a_doubt_is_named(term, text, doubt, read):
    with pytest.warns(ndre.UsageWarning, match=doubt):
        read(term, text)


@pytest.mark.parametrize(
    "top", ["Table 1/", "Order,3/output,x,y,z/", "output,x,y,z/unit,m,-,kg/", ",1,2,3/", ",0,1,2/"]
)
def test_headings_are_skipped(top, read):
    assert_array_equal(read("C", top + ROWS), numbers(CLEAN["C"]))


@pytest.mark.parametrize(
    ("term", "text"),
    [
        ("C", "1,2,3/4,5,6"),
        ("C", "1,2,3/4,5,6/5,7,9"),
        ("C", "1,0,0/0,1,0/1,1,0"),
        ("C", "1.0,2.0,3.0/0.5,1.5,2.5"),
        ("C", "1,0.5,0/2,0,0.5"),
        ("C", "0.5,0,0/0,0.5,0/0.5,0.5,0"),
        ("B", "1,4,0,1/2,5,0,1/3,7,1,1"),
        ("B", "1/2/3"),
        ("A", "1,2,3/2,0.5,1/4,1,0.5"),
        ("A", "1,2,3/0.5,0.5,1/1.5,2.5,5"),
    ],
)
def test_clean_tables_get_no_warning(term, text, read):
    assert_array_equal(read(term, text), numbers(text))


@pytest.mark.parametrize("row", ["level 1.5 2.5", "level 1 - 2", "water level 1 2 3"])
def test_a_faulty_first_row_between_spaces_is_named(row, tmp_path):
    np.savez(tmp_path / "plant.npz", A=-np.eye(3), B=np.ones(3))
    (tmp_path / "C.txt").write_text(f"{row}/{ROWS}".replace(",", " ").replace("/", "\n"))
    with pytest.raises((ndre.FileFormatError, ndre.UsageWarning), match="line 1"):
        ndre.read_problem(tmp_path, lqr=True)
