"""`ndre solve --lqr` on plants that vary or have constraints."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import ndre
from control_oracles import Optimum, random_plant
from descriptor_plants import Ordinary, index_one, index_two
from ndre.cli.main import main
from oracles import error, full

TIMES = np.array([1, 1.5, 3])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sampled(names):
    """The stacks, with time first, and the oracle for their linear interpolants."""
    p = {name: full(Z) for name, Z in random_plant(4, mass=True).items()} | {"R": np.eye(2)}
    rng = np.random.default_rng(0)
    stacks = {name: p[name] * rng.uniform(0.8, 1.2, (3, *p[name].shape)) for name in names}

    def interpolant(stack):
        return lambda t: np.tensordot([np.interp(t, TIMES, row) for row in np.eye(3)], stack, 1)

    return p | stacks, Optimum.of(TIMES, **p | {k: interpolant(Z) for k, Z in stacks.items()})


@pytest.mark.parametrize("names", ["A", "BCR", "E"])
@pytest.mark.parametrize("file", ["plant.npz", "plant.mat"])
def test_stacks_are_in_the_plants_own_time(names, file, capsys):
    p, right = sampled(names)
    if file.endswith(".mat"):
        scipy.io.savemat(file, {"t": TIMES} | p | {k: np.moveaxis(p[k], 0, -1) for k in names})
    else:
        np.savez(file, t=TIMES, **p)
    line = f"solve {file} --lqr --var R=R --t-start 1 --t-final 3 --outputs 5 -o r.h5"
    assert main(line.split()) == 0 and "the plant's time" in capsys.readouterr().out
    times, gains = ndre.load_solution("r.h5").t, ndre.load_metadata("r.h5")["gain"]
    assert times.tolist() == [3, 2.5, 2, 1.5, 1] and not gains[..., 0].any()
    assert max(error(gains[..., k], right.gain(times[k])) for k in range(1, 5)) < 1e-9


def test_a_single_output_is_at_the_start_of_the_horizon():
    p, right = sampled("A")
    np.savez("plant.npz", t=TIMES, **{name: p[name] for name in "ABCE"})
    line = "solve plant.npz --lqr --t-start 1 --t-final 3 -o r.h5"
    assert main(line.split()) == 0
    assert error(ndre.load_metadata("r.h5")["gain"], right.gain(1)) < 1e-9
    assert main(["show", "r.h5", "--plot", "r.png"]) == 0


@pytest.mark.parametrize(
    ("times", "message"),
    [("--t-final inf", "expected a finite --t-final"), ("--t-final 3", "A has samples from t = 1")],
)
def test_stacks_need_a_horizon_that_they_cover(times, message, capsys):
    np.savez("plant.npz", t=TIMES, **{name: sampled("A")[0][name] for name in "ABC"})
    assert main(f"solve plant.npz --lqr {times}".split()) != 0
    assert message in capsys.readouterr().err
    with pytest.raises(ValueError, match="^A is a stack.*needs a horizon"):
        ndre.read_problem("plant.npz", lqr=True)


@pytest.mark.parametrize("make", [index_one, index_two])
@pytest.mark.parametrize(
    ("n", "end", "result"), [(8, "inf", "r.mat"), (8, "60", "r.h5"), (350, "inf", "r.h5")]
)
def test_a_descriptor_system(make, n, end, result, capsys):
    (A, E), order = make(n, 4), np.random.default_rng(0).permutation(n + 4)
    A, E = A[order][:, order], E[order][:, order]
    B, C = E @ np.ones((n + 4, 1)), np.cos(np.arange(n + 4))[None] + (order == 0)
    scipy.io.savemat("plant.mat", {"A": A, "B": B, "C": C, "E": E})
    assert main(f"solve plant.mat --lqr --t-final {end} -o {result}".split()) == 0
    printed = capsys.readouterr().out
    assert f"X is {n + 4}×{n + 4}" in printed and "stable" in printed and "unstable" not in printed
    gain = (scipy.io.loadmat if result == "r.mat" else ndre.load_metadata)(result)["gain"]
    if n < 100:
        o = Ordinary.of(A, E)
        Bz, Cz, D = o.inputs @ B, C @ o.states, C @ o.direct @ B
        P = la.solve_continuous_are(o.A, Bz, Cz.T @ Cz, 1 + D.T @ D, s=Cz.T @ D)
        assert error(gain, (Bz.T @ P + D.T @ Cz) @ o.coordinates / (1 + D.T @ D)) < 1e-9
    assert error(gain, ndre.problems.regulator(A, B, C=C, E=E).gain()) < 1e-9
    if end != "inf":
        assert ndre.load_solution(result)(1).shape == A.shape


@pytest.mark.public
@pytest.mark.skipif(not os.environ.get("NDRE_DATA"), reason="needs the public models")
def test_a_circuit_that_is_not_semi_explicit(capsys):
    path = Path(os.environ["NDRE_DATA"]) / "MNA_1.mat"
    assert main(["solve", str(path), "--lqr", "--var", "C=B", "--t-final", "1"]) != 0
    assert "272 zero rows" in capsys.readouterr().err


def test_a_matrix_with_a_column_for_each_time_is_warned_of(capsys):
    np.savez("plant.npz", A=-np.eye(2), B=np.ones((2, 5)), C=np.ones((1, 2)), t=np.arange(5))
    assert main(["solve", "plant.npz", "--lqr", "--t-final", "1"]) == 0
    assert "store B with the shape (2, 1, 5)" in capsys.readouterr().err
