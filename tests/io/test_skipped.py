"""What a file holds beside plain matrices."""

import struct
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import ndre
from ndre.io.matrices.assemble import term_headers

PLANT = {"A": np.array([[-1.0, 2], [0, -3]]), "B": np.array([[0.0], [1]]), "C": np.eye(2)}
GENERAL = {"A": PLANT["A"], "D": np.eye(2), "S": np.eye(2), "Q": np.eye(2)}
E = np.diag([2.0, 5])
pytestmark = pytest.mark.filterwarnings("error::ndre.UsageWarning")


def cell(*entries):
    array = np.empty((1, len(entries)), object)
    for k, entry in enumerate(entries):
        array[0, k] = entry
    return array


WRAPPED = {
    "cell": lambda name: {name: cell(E)},
    "cell in a cell": lambda name: {name: cell(cell(E), 1)},
    "cell in a struct": lambda name: {"sys": {name: cell(E)}},
    "struct in a cell": lambda name: {"more": cell("note", {name: E})},
    "struct array": lambda name: {"more": np.array([(E,), (E,)], [(name, "O")])},
    "struct": lambda name: {name: {"value": E}},
    "text": lambda name: {name: "eye(2)"},
}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("term", ["E", "M", "N", "X0"])
@pytest.mark.parametrize("form", WRAPPED)
def test_a_wrapped_term_is_named(form, term, compressed, tmp_path):
    contents = WRAPPED[form](term) | (PLANT if term == "E" else GENERAL)
    scipy.io.savemat(tmp_path / "m.mat", contents, do_compression=compressed)
    with pytest.warns(ndre.UsageWarning, match=f"is skipped; if it is the term {term},"):
        ndre.read_problem(tmp_path, lqr=term == "E")
    assert term_headers([tmp_path], lqr=term == "E")["A"].shape == (2, 2)


def test_other_cells_and_a_model_in_a_struct_called_m_get_no_warning(tmp_path):
    others = {"names": cell("x", "y"), "runs": cell({"A": E}), "N": cell(), "f": "text"}
    scipy.io.savemat(tmp_path / "m.mat", GENERAL | others)
    scipy.io.savemat(tmp_path / "struct.mat", {"m": GENERAL})
    for name in ("m.mat", "struct.mat"):
        assert_array_equal(ndre.read_problem(tmp_path / name).A, PLANT["A"])


def test_a_cell_that_is_needed_or_chosen_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", PLANT | {"B": cell(E)})
    with pytest.raises(ValueError, match=r"(?s)^no B.*B \(a cell\)"):
        ndre.read_problem(path, lqr=True)
    for source in ("B", f"{path}:B"):
        with pytest.raises(ValueError, match=r"(?s)not a plain matrix.*B \(a cell\)"):
            ndre.read_problem(path, True, {"B": source})


def in_version_7_3(path):
    with h5py.File(path, "w") as file:
        (inner := file.create_group("#refs#/a")).attrs["MATLAB_class"] = b"struct"
        inner["E"] = E
        more = file.create_dataset("more", data=[[inner.ref]], dtype=h5py.ref_dtype)
        more.attrs["MATLAB_class"] = b"cell"


def in_octaves_text(path):
    records = [("E", "cell", "1"), ("<cell-element>", "matrix", "1\n 2")]
    form = "# name: {}\n# type: {}\n# rows: 1\n# columns: {}\n"
    path.write_text("".join(form.format(*record) for record in records))


def on_a_sheet(path):
    book = openpyxl.Workbook()
    book.active.append([1])
    book.create_sheet("E").append(["see the appendix"])
    book.save(path)


@pytest.mark.parametrize("write", [in_version_7_3, in_octaves_text, on_a_sheet])
def test_the_same_in_other_formats(write, tmp_path):
    np.savez(tmp_path / "plant.npz", **PLANT)
    write(tmp_path / "rest")
    with pytest.warns(ndre.UsageWarning, match="is skipped; if it is the term E,"):
        ndre.read_problem(tmp_path, lqr=True)


def element(kind, data, extra=0):
    return struct.pack("<II", kind, len(data) + extra) + data + b"\0" * (-len(data) % 8)


def array(kind, shape, name, body, extra=0):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<ii", *shape))
    return element(14, head + element(1, name) + body, extra)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("place", [0, 3])
def test_octave_overstates_the_size_of_short_text(place, compressed, tmp_path):
    def text(name):
        return array(4, (2, 2), name, struct.pack("<HH", 16, 4) + b"xx12", extra=4)

    fields = [(k, array(6, Z.shape, b"", element(9, Z.tobytes("F")))) for k, Z in PLANT.items()]
    fields.insert(place, ("states", text(b"")))
    body = struct.pack("<HHi", 5, 4, 8)
    body += element(1, b"".join(name.encode().ljust(8, b"\0") for name, _ in fields))
    parts = [text(b"z"), array(2, (1, 1), b"sys", body + b"".join(f for _, f in fields), extra=4)]
    if compressed:
        parts = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, parts)]
    data = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + b"".join(parts)
    (path := tmp_path / "m.mat").write_bytes(data)
    assert_array_equal(ndre.read_problem(path, lqr=True).D, -PLANT["A"])
    path.write_bytes(data[:-12])
    with pytest.raises(ndre.FileFormatError, match="truncated"):
        ndre.read_problem(path, lqr=True)
