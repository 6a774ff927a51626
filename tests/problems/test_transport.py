import numpy as np
import pytest
from numpy.testing import assert_allclose
from PythonicDISORT import pydisort
from scipy.special import roots_legendre

import ndre
from ndre.problems import h_function, slab, transport

inf = np.inf
# n, c, α, t, X₁₁, ‖X‖_F and wᵀXw, by an independent dense doubling code; good to 1e-11.
DENSE = [
    (40, 0.5, 0.5, 0.1, 8.827061705979e-02, 2.284948681659e00, 5.682453272970e-02),
    (40, 0.5, 0.5, 1, 2.610455688092e-01, 4.956573586209e00, 1.037359734873e-01),
    (40, 0.5, 0.5, 10, 2.637526969298e-01, 4.977764415798e00, 1.039357369276e-01),
    (40, 0.5, 0.5, inf, 2.637526969298e-01, 4.977764415798e00, 1.039357369276e-01),
    (40, 0.9999, 1e-08, 0.1, 1.082612250573e-01, 3.203189114032e00, 8.429442628353e-02),
    (40, 0.9999, 1e-08, 1, 1.076644011621e00, 2.110070241965e01, 4.465094832333e-01),
    (40, 0.9999, 1e-08, 10, 3.474452942332e00, 5.182659171254e01, 8.820106287338e-01),
    (40, 0.9999, 1e-08, inf, 4.076457936521e00, 5.907769914373e01, 9.771869694466e-01),
    (400, 0.5, 0.5, 1, 2.612923028738e-01, 4.959292994647e01, 1.037359733998e-01),
    (400, 0.5, 0.5, inf, 2.640125049064e-01, 4.980804166374e01, 1.039357368401e-01),
    (400, 0.9999, 1e-08, 1, 1.077360626037e00, 2.110378651273e02, 4.465094832138e-01),
    (400, 0.9999, 1e-08, inf, 4.084228940915e00, 5.932257230196e02, 9.771869694465e-01),
    (1000, 0.5, 0.5, 1, 2.612944442405e-01, 1.239867805614e02, 1.037359733998e-01),
    (1000, 0.9999, 1e-08, 1, 1.077366843000e00, 5.275996453228e02, 4.465094832138e-01),
]
# H at μ = 0.1, 0.5 and 1, from E. d'Eon, A Hitchhiker's Guide to Multiple Scattering.
H = {
    0.5: [1.0723687620299074, 1.1877351326717496, 1.2512595633832224],
    0.8: [1.138807666285123, 1.4132625694062897, 1.5982195185331598],
    0.99: [1.2248752904131848, 1.848601016450484, 2.472792828397032],
    0.9999: [1.2451803846075369, 1.9954511650118314, 2.858222446209139],
    1.0: [1.247350442494437, 2.01277877000254, 2.907810529078586],
}
# c, τ, n, quantity, μ₀, μ and value. With n = 64: van de Hulst, Multiple Light Scattering (1980),
# Table 12. With n = 8: DISORT's test problem 1.
SLABS = [
    (0.8, 2, 64, "R", 1, 0.5, "0.28616"),
    (0.8, 2, 64, "R", 0.9, 0.5, "0.30277"),
    (0.8, 2, 64, "R", 0.7, 0.5, "0.34188"),
    (0.8, 2, 64, "R", 0.5, 0.5, "0.39102"),
    (0.8, 2, 64, "R", 0.3, 0.5, "0.45353"),
    (0.8, 2, 64, "R", 0.1, 0.5, "0.53214"),
    (0.99, 1, 64, "plane_albedo", 0.5, 1, "0.48652"),
    (0.2, 0.03125, 8, "pi_plane_albedo", 0.1, 1, "0.0799451"),
    (0.2, 0.03125, 8, "R", 0.1, 0.1, "0.117771"),
    (0.2, 0.03125, 8, "R", 0.1, 0.5, "0.0264170"),
    (0.2, 0.03125, 8, "R", 0.1, 1, "0.0134041"),
    (1, 0.03125, 8, "pi_plane_albedo", 0.1, 1, "0.422922"),
    (1, 0.03125, 8, "R", 0.1, 0.1, "0.622884"),
    (1, 0.03125, 8, "R", 0.1, 0.5, "0.139763"),
    (1, 0.03125, 8, "R", 0.1, 1, "0.0709192"),
    (0.99, 0.03125, 8, "pi_spherical_albedo", 1, 1, "0.0906556"),
    (0.99, 0.03125, 8, "plane_albedo", 0.1, 1, "0.133177"),
    (0.99, 0.03125, 8, "plane_albedo", 0.5, 1, "0.0299879"),
    (0.99, 0.03125, 8, "plane_albedo", 1, 1, "0.0152233"),
]
EBA_EXP = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), stop="residual")


@pytest.mark.parametrize("method", [None, EBA_EXP], ids=["default", "eba-exp"])
@pytest.mark.parametrize("row", DENSE, ids=str)
def test_reference_values(row, method):
    n, c, alpha, t, *expected = row
    p = transport(n, c, alpha)
    sol = ndre.steady_state(p, method=method) if t == inf else ndre.solve(p, (0, t), method=method)
    X = sol.X[-1]
    assert_allclose([X[0, 0], X.norm(), p.weights @ (X @ p.weights)], expected, rtol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 7, 150])
def test_nodes(n):
    p, (x, w) = transport(n, 1, 0, [0.5]), roots_legendre(n)
    assert_allclose(p.nodes, [*(1 + x[::-1]) / 2, 0.5], atol=1e-15)
    assert_allclose(p.weights, [*w / 2, 0], rtol=1e-9)


@pytest.mark.parametrize("c", H)
def test_h_function(c):
    assert_allclose(h_function(c, [0, 0.1, 0.5, 1], n=2000, rtol=1e-10), [1, *H[c]], rtol=1e-10)


@pytest.mark.parametrize("n", [8, 300, 50000])
def test_a_conservative_half_space_reflects_everything(n):
    assert_allclose(slab(1, inf, [0.2, 1], n).plane_albedo, 1, rtol=1e-10)


@pytest.mark.parametrize("n", [40, 500, 3000])
@pytest.mark.parametrize("loss", [1e-10, 1e-12])
def test_a_nearly_conservative_half_space(n, loss):
    """Its spherical albedo is 1 - 4 √((1 - c)/3), up to terms of order 1 - c."""
    assert slab(1 - loss, inf, n=n, rtol=1e-8).spherical_albedo == pytest.approx(
        1 - 4 * (loss / 3) ** 0.5, abs=5e-9
    )


def test_the_minimal_solution_rises_with_c_but_not_every_entry_falls_with_alpha():
    X, more_c, more_alpha = (
        ndre.steady_state(transport(20, *pair)).X[0].toarray()
        for pair in ((0.5, 0.1), (0.6, 0.1), (0.5, 0.3))
    )
    assert (more_c > X).all() and (X > 0).all()
    assert more_alpha[0, 0] < X[0, 0] and more_alpha[-1, 0] > X[-1, 0]


def test_from_zero_every_entry_rises_to_the_minimal_solution():
    problem = transport(20, 0.5, 0.5)
    sol = ndre.solve(problem, (0, 12), t_eval=np.linspace(0, 12, 49), rtol=1e-11)
    path = np.array([X.toarray() for X in sol.X])
    assert np.diff(path, axis=0).min() > -1e-11 and (path[1] > 0).all()
    assert_allclose(path[-1], ndre.steady_state(problem).X[0].toarray(), rtol=1e-8)


@pytest.mark.parametrize("row", SLABS, ids=str)
def test_published_slabs_to_their_printed_digits(row):
    c, tau, n, quantity, mu0, mu, printed = row
    result = slab(c, tau, [mu0, mu], n)
    value = {
        "R": result.reflection[1, 0],
        "plane_albedo": result.plane_albedo[0],
        "spherical_albedo": result.spherical_albedo,
    }[quantity.removeprefix("pi_")] * (np.pi if quantity.startswith("pi_") else 1)
    assert value == pytest.approx(float(printed), abs=10.0 ** (2 - len(printed)))


@pytest.mark.parametrize(("c", "tau", "n"), [(0.9, 1.0, 16), (0.4, 5.0, 8)])
def test_against_pythonic_disort(c, tau, n):
    mu0, isotropic = 0.6, np.eye(1, 2 * n)
    mu, flux_up, _, intensity = pydisort(tau, c, 2 * n, isotropic, mu0, np.pi, 0, only_flux=True)[
        :4
    ]
    ours = slab(c, tau, [*mu[:n], mu0], n)
    assert ours.plane_albedo[-1] == pytest.approx(flux_up(0) / (np.pi * mu0), rel=1e-10)
    assert_allclose(mu0 * ours.reflection[:-1, -1], intensity(0)[:n], rtol=1e-10)
    diffuse = pydisort(tau, c, 2 * n, isotropic, 0, 0, 0, b_neg=1, only_flux=True)[1]
    assert ours.spherical_albedo == pytest.approx(diffuse(0) / np.pi, rel=1e-10)


def test_many_thicknesses_in_any_order():
    taus = [2, inf, 0, 0.5]
    together = slab(0.8, taus, [0.3, 0.9], 16).reflection
    assert_allclose(together, [slab(0.8, tau, [0.3, 0.9], 16).reflection for tau in taus], 1e-10)
    with pytest.raises(ValueError, match="tau"):
        slab(0.8, -1)
