"""Results and inputs that lie together."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import ndre
from ndre.cli.main import main
from oracles import full

TERMS = {"A": np.array([[2.0, -1], [0, 3]]), "D": np.eye(2), "S": np.eye(2) / 9, "Q": np.tri(2)}
pytestmark = pytest.mark.filterwarnings("error::ndre.UsageWarning")


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("model")
    scipy.io.savemat("model/plant.mat", TERMS)


def solve(line):
    return main(["solve", "--t-final", "0.5", *line.split()])


def start(*paths, **variables):
    return full(ndre.read_problem(paths, variables=variables).X0)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("name", ["r.mat", "r.npz", "X0.npz"])
def test_an_earlier_result_is_not_the_start(name, outputs):
    assert solve(f"model --outputs {outputs} -o model/{name}") == 0
    Path("zipped.gz").write_bytes(gzip.compress(Path("model", name).read_bytes()))
    named = [list(Path("model").iterdir()), ["model/plant.mat", "zipped.gz"]]
    if name == "X0.npz":
        named.append(["model"])
    else:
        assert not start("model").any()
    for paths in named:
        with pytest.warns(ndre.UsageWarning, match="earlier result.*--var Z1="):
            assert not start(*paths).any()


def test_nor_is_one_that_was_saved_again_with_the_model():
    assert solve("model -o r.npz") == 0
    for contents in (dict(np.load("r.npz")), {"old": dict(np.load("r.npz"))}):
        scipy.io.savemat("all.mat", TERMS | contents)
        with pytest.warns(ndre.UsageWarning, match="earlier result"):
            assert not start("all.mat").any()
        assert solve("all.mat -o all.mat -f") == 2


def test_a_result_serves_on_request_and_an_own_start_always():
    assert solve("model -o model/r.npz") == 0
    X = np.load("model/r.npz")["Z1"] @ np.load("model/r.npz")["Z2"].T
    assert_allclose(start("model", Z1="model/r.npz:Z1", Z2="model/r.npz:Z2"), X)
    assert_allclose(start("model", Z1="Z1"), X)
    for own in ({"X0": np.ones((2, 2))}, {"Z1": [1, 1], "Z2": [1, 1], "t": 0, "rank": 1}):
        np.savez("model/start.npz", **own)
        assert_allclose(start("model"), 1)


@pytest.mark.parametrize("name", ["r.h5", "r.mat", "r.npz"])
def test_a_solve_into_its_own_folder_can_be_repeated(name, capsys):
    norms = set()
    for _ in range(2):
        assert solve(f"model -o model/{name} -f") == 0
        norms |= {line for line in capsys.readouterr().out.splitlines() if "norm of X" in line}
    assert len(norms) == 1


@pytest.mark.parametrize("output", ["model/plant.mat", "soft.mat", "hard.mat", "link/plant.mat"])
@pytest.mark.parametrize(
    "inputs",
    [
        "model",
        "link",
        "soft.mat",
        "hard.mat",
        "other.npz model --var A=other.npz:A",
        "other.npz --var A=model/plant.mat:A",
        "--plugin mine.py --problem from_file('model')",
        "--plugin mine.py --problem from_file(path='model/*.mat')",
    ],
)
def test_no_input_is_overwritten(inputs, output, capsys, monkeypatch):
    monkeypatch.setattr("ndre.cli.common.load_plugin", lambda path: None)
    os.symlink("model/plant.mat", "soft.mat"), os.symlink("model", "link")
    os.link("model/plant.mat", "hard.mat")
    np.savez("other.npz", **TERMS)
    before = Path(output).read_bytes()
    assert solve(f"{inputs} -o {output} --force") == 2
    assert "also an input" in capsys.readouterr().err and Path(output).read_bytes() == before


@pytest.mark.parametrize("source", ["Z1", "r.mat:Z1", "model/r.mat:Z1"])
def test_nor_is_a_result_that_serves_as_the_start(source, capsys):
    assert solve("model -o model/r.mat") == 0
    assert solve(f"model --var Z1={source} -o model/r.mat -f") == 2
    assert "also an input" in capsys.readouterr().err


def test_nor_a_saved_problem_in_the_folder_or_the_result_that_is_drawn():
    ndre.save("model/p.h5", ndre.Problem(1, 1, 0, 1))
    assert solve("model -o model/p.h5 -f") == 2 and solve("model -o r.h5") == 0
    os.symlink("r.h5", "r.png")
    assert main(["show", "r.h5", "--plot", "r.png", "-f"]) == 2
    assert ndre.load_solution("r.h5").converged
