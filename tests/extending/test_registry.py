"""The manual's worked integrator, and other parts from outside the package."""

import dataclasses
import shutil
import subprocess
import sys

import numpy as np
import pytest

import ndre
from checkout import ROOT
from ndre import registry
from ndre.cli.main import main
from ndre.io.expressions import build, build_method, build_problem
from oracles import by_ode, error, rectangular

WORKED, MINE = ROOT / "docs/trapezoid.py", ROOT / "tests/extending/mine.py"
PROBLEM = rectangular(40, 31)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def loaded():
    for path in (WORKED, MINE):
        registry.load_plugin(path)


def forget(*names):
    for name in names:
        del registry._registered[name]


def test_the_manual_shows_the_file_that_is_tested():
    assert WORKED.read_text() in (ROOT / "docs/architecture.md").read_text()


@pytest.mark.parametrize("text", ["Dense({})", "Projection(RationalKrylov(), {})"])
def test_the_worked_integrator_has_order_two(text, loaded):
    exact, errors = by_ode(PROBLEM, [0.5])[0], []
    for step in (1 / 50, 1 / 100):
        sol = ndre.solve(PROBLEM, (0, 0.5), method=build_method(text.format(f"Trapezoid({step})")))
        errors.append(error(sol.X[-1], exact))
        assert sol.error_estimate == pytest.approx(errors[-1], rel=0.01)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_it_reloads_in_another_process(loaded):
    sol = ndre.solve(
        PROBLEM, (0, 1), method=ndre.Dense(type(build("Trapezoid()"))(np.float64(0.1)))
    )
    ndre.save("r.h5", sol)
    shutil.copy(WORKED, ".")
    program = "import ndre, trapezoid; print(ndre.load_solution('r.h5')(0.37).norm())"
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(sol(0.37).norm(), rel=1e-13)


def test_without_its_integrator_a_file_opens_and_loses_nothing(loaded, capsys):
    sol = ndre.solve(PROBLEM, (0, 1), method=build_method("Dense(Trapezoid(0.1))"))
    ndre.save("r.h5", sol)
    forget("Trapezoid")
    stranded = ndre.load_solution("r.h5")
    assert error(stranded(1), sol(1)) == 0
    with pytest.raises(ValueError, match=r"needs the integrator Trapezoid\(step=0.1\).*plug-in"):
        stranded(0.37)
    ndre.save("r.h5", stranded)
    assert main(["show", "r.h5", "--plot", "r.png"]) == 2 and "Trapezoid" in capsys.readouterr().err
    assert main(["show", "r.h5", "--plot", "r.png", "--plugin", str(WORKED)]) == 0
    assert error(ndre.load_solution("r.h5")(0.37), sol(0.37)) < 1e-13


def test_a_space_an_integrator_and_a_problem_from_the_command_line():
    method = "Projection(ShiftInvert(shift=20), RungeKutta())"
    words = ["--problem", "Decay(200, rate=0.5)", "--method", method, "--plugin", str(MINE)]
    assert main(["solve", *words, "--t-final", "1", "--rtol", "1e-8", "-o", "r.h5"]) == 0
    sol, problem = ndre.load_solution("r.h5"), build_problem("Decay(200, 0.5)")
    assert sol.stats["dimension"] < 60 and "RungeKutta(tol=1e-13)" in sol.stats["method"]
    assert max(error(sol(t), problem.exact(t)) for t in (0.3, 1)) < 1e-8


@pytest.mark.parametrize("text", ["Dense({})", "Projection(RationalKrylov(), {})"])
def test_an_integrator_that_wrongly_claims_to_be_exact_is_found_out(text, loaded):
    method = build_method(text.format("RungeKutta(1e-3)"))
    sol = ndre.solve(PROBLEM, (0, 1), method=method, on_failure="return")
    assert not sol.converged
    assert sol.errors[0] == pytest.approx(error(sol.X[0], by_ode(PROBLEM, [1])[0]), rel=0.01)


def test_a_kind_of_problem_comes_back_as_itself_or_with_a_warning(loaded):
    problem = build_problem("Decay(5, 2)")
    ndre.save("p.h5", problem)
    assert error(ndre.load_problem("p.h5").exact(1), ndre.solve(problem, (0, 1)).X[0]) < 1e-12
    forget("Decay")
    with pytest.warns(UserWarning, match="p.h5 holds a Decay, which is not registered"):
        plain = ndre.load_problem("p.h5")
    assert type(plain) is ndre.Problem and (plain.rates == problem.rates).all()


def test_an_unregistered_class_is_never_taken_for_a_registered_one():
    @dataclasses.dataclass(frozen=True)
    class BDF(ndre.Rosenbrock):
        pass

    ndre.save("r.h5", ndre.solve(PROBLEM, (0, 1), method=ndre.Dense(BDF(0.1))))
    with pytest.raises(ValueError, match="BDF_unregistered"):
        ndre.load_solution("r.h5")(0.5)
    with pytest.raises(ValueError, match="'BDF' is taken"):
        ndre.register(BDF)


@pytest.mark.parametrize("value", [int, 3, ndre.BDF()])
def test_only_parts_and_problems_can_be_registered(value):
    with pytest.raises(ValueError, match="expected a subclass of Method"):
        ndre.register(value)


def test_a_broken_plug_in_is_named(tmp_path, capsys):
    (tmp_path / "bad.py").write_text("1 / 0")
    assert main(["solve", "--plugin", "bad.py", "--problem", "cyclic(3)", "--t-final", "1"]) == 2
    assert "bad.py fails: ZeroDivisionError" in capsys.readouterr().err
