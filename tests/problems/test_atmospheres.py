"""Columns of layers against PythonicDISORT, published values, closed forms and their own laws."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expn

import ndre
from disort_oracle import disort
from ndre.problems import atmosphere, slab
from workflow.scripts.compare_literature import disort_problem_9c

LITERATURE = Path(__file__).parents[2] / "data/literature"
HAZE, CLOUD = (
    np.array((LITERATURE / name).read_text().split(), float)
    for name in ("haze_l.txt", "cloud_c1.txt")
)
NAMES = "up", "down", "direct", "intensity_up", "intensity_down"


def column(seed, layers=4):
    """Every layer and every source is different."""
    rng = np.random.default_rng(seed)
    tau, c, g = (
        10 ** rng.uniform(-1.3, 0.6, layers),
        *rng.uniform(0.1, [[0.99], [0.8]], (2, layers)),
    )
    sources = {"mu0": 0.6, "beam": 2.0, "floor": 0.3, "floor_planck": 0.7}
    return tau, c, g, sources | {"planck": rng.uniform(0, 1, layers + 1)}


def agree(ours, theirs, rtol):
    for name in NAMES:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol, 1e-280, err_msg=name)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("azimuth", [None, np.array([0, 1, 3.0])])
def test_with_n_it_is_the_discrete_problem_of_disort(seed, azimuth):
    tau, c, g, sources = column(seed)
    depths = np.r_[0.9, 0, 0.2, 0.21] * tau.sum()
    mu, fluxes, intensities = disort(tau, c, g[:, None] ** np.arange(20), 12, **sources)
    for cosines in (), mu:
        sky = atmosphere(tau, c, g=g, depths=depths, mu=cosines, azimuth=azimuth, n=6, **sources)
        assert_allclose([sky.up, sky.down, sky.direct], fluxes(depths), 1e-8, 1e-13)
    assert_allclose(
        [sky.intensity_up, sky.intensity_down], intensities(depths, azimuth), 1e-8, 1e-13
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("left_out", [{}, {"beam": 0.0}, {"planck": None, "floor_planck": 0}])
def test_without_n_it_is_disort_with_many_streams(seed, left_out):
    tau, c, g, sources = column(seed)
    sources |= left_out
    mu, fluxes, intensities = disort(tau, c, g[:, None] ** np.arange(161), 160, **sources)
    depths, some = np.r_[0, np.cumsum(tau)], slice(20, None, 19)
    sky = atmosphere(tau, c, g=g, mu=mu[some], rtol=1e-7, **sources)
    assert_allclose([sky.up, sky.down, sky.direct], fluxes(depths), 1e-7, 1e-11)
    theirs = np.array(intensities(depths))[..., some]
    assert_allclose([sky.intensity_up, sky.intensity_down], theirs, 1e-7, 1e-10)
    assert 0 < sky.error_estimate <= 1e-7


# DISORT's test problems (Stamnes, Tsay, Wiscombe and Laszlo, 2000), for a level flux of π or μ₀π.
# Each has its τ, c, βₗ, μ₀, beam, streams and depths, and then the fluxes up and down.
HG = (2 * np.arange(33) + 1) * 0.75 ** np.arange(33)
RAYLEIGH, PI = [1, 0, 0.5], np.pi
PUBLISHED = {
    "1a": (0.03125, 0.2, [1], 0.1, 10 * PI, 16, None, [7.99451e-2, 0], [0, 7.94108e-2]),
    "1b": (0.03125, 1, [1], 0.1, 10 * PI, 16, None, [0.422922, 0], [0, 0.420233]),
    "1e": (32, 1, [1], 0.1, 10 * PI, 16, None, [3.07390, 0], [0, 6.76954e-2]),
    "2a": (0.2, 0.5, RAYLEIGH, 0.080442, PI, 16, None, [5.35063e-2, 0], [0, 4.41791e-2]),
    "2c": (5, 0.5, RAYLEIGH, 0.080442, PI, 16, None, [6.24730e-2, 0], [0, 2.51683e-4]),
    "2d": (5, 1, RAYLEIGH, 0.080442, PI, 16, None, [0.225915, 0], [0, 2.68008e-2]),
    "3a": (1, 1, HG, 1, PI, 16, None, [0.247374, 0], [0, 1.73849]),
    "3b": (8, 1, HG, 1, PI, 16, None, [1.59096, 0], [0, 1.54958]),
    "4b": (1, 0.9, HAZE, 1, PI, 32, [0.5, 1], [7.88690e-2, 0], [1.01517, 1.51554]),
    "4c": (1, 0.9, HAZE, 0.5, PI, 32, [0, 0.5], [0.225487, 0.123848], [0, 0.702764]),
    "5a": (64, 1, CLOUD, 1, PI, 48, [32, 64], [1.76783, 0], [2.24768, 0.479851]),
    "5b": (64, 0.9, CLOUD, 1, PI, 48, [3.2, 48], [0.270485, 1.02904e-5], [1.74767, 6.38345e-5]),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_problems_of_disort(name):
    tau, c, beta, mu0, beam, streams, depths, up, down = PUBLISHED[name]
    sky = atmosphere(tau, c, legendre=beta, mu0=mu0, beam=beam, depths=depths, n=streams // 2)
    assert_allclose([sky.up, sky.down], [up, down], rtol=2e-5)


def test_the_published_problem_with_every_source():
    up, down = disort_problem_9c([0, 1.05, 2.1, 6, 21], 1e-8)
    assert_allclose(up, [4.68414, 4.24381, 4.16941, 4.30667, 5.11524], rtol=1e-5)
    assert_allclose(down, [6.09217, 4.97279, 4.46616, 4.22731, 4.73767], rtol=1e-5)


@pytest.mark.parametrize("n", [None, 8])
@pytest.mark.parametrize("floor", [0, 0.4, 1])
def test_without_absorption_the_net_flux_is_constant(n, floor):
    tau, g = [1e-12, 3, 0, 1e6, 1e-12, 40], [0, 0.8, 0.3, 0.5, -0.4, 0]
    sky = atmosphere(tau, 1, g=g, mu0=0.3, floor=floor, planck=5, n=n)
    arriving = sky.down + sky.direct
    assert_allclose(sky.up + (1 - floor) * arriving[-1], arriving, rtol=1e-8)
    assert sky.down[0] == 0 and (floor or sky.up[-1] == 0) and (sky.down[1:] > 0).all()


@pytest.mark.parametrize(("n", "mu"), [(None, [0, 0.2, 1]), (8, [0.5]), (8, [])])
def test_deep_in_an_isothermal_medium_the_intensity_is_plancks(n, mu):
    tau, c = [500, 1e-12, 0.3, 7, 1e6], [0.9, 0.5, 1, 0, 0.999]
    sky = atmosphere(tau, c, g=0.6, beam=0, planck=3, floor=0.7, floor_planck=3, mu=mu, n=n)
    assert_allclose([sky.up[1:], sky.down[1:]], 3 * np.pi, rtol=1e-8)
    assert_allclose([sky.intensity_up[1:], sky.intensity_down[1:]], 3, rtol=1e-8)


@pytest.mark.parametrize("tau", [1e-12, 1e-6, 0.02, 3, 1e6])
def test_a_black_layer_whose_radiance_rises_from_zero(tau):
    """The particular solution would cancel in a thin layer."""
    mu = np.array([1e-9, 0.3, 1])
    sky = atmosphere(tau, 0, beam=0, planck=[0, 1], mu=mu, rtol=1e-9)
    x = tau / mu
    falling = np.where(x < 1e-4, x / 2 - x**2 / 6 + x**3 / 24, 1 + np.expm1(-x) / x)
    assert_allclose(sky.intensity_down[1], falling, rtol=1e-9)
    flux = tau if tau < 1e-11 else 1 - 2 * (1 / 3 - expn(4, tau)) / tau
    assert tau == 1e-6 or abs(sky.down[1] / np.pi / flux - 1) < 1e-9


def test_reflection_and_transmission_are_reciprocal():
    tau, c, g, _ = column(5)
    mu, shared = np.array([0.15, 0.8]), {"azimuth": [0.4, 2], "rtol": 1e-6}
    sky = atmosphere(tau, c, g=g / 2, mu0=mu, beam=1 / mu, mu=mu, **shared)
    turned = atmosphere(
        tau[::-1], c[::-1], g=g[::-1] / 2, mu0=mu[1], beam=1 / mu[1], mu=mu, **shared
    )
    assert_allclose(sky.intensity_up[0, 0, 1], sky.intensity_up[1, 0, 0], rtol=1e-6)
    assert_allclose(sky.intensity_down[0, -1, 1], turned.intensity_down[-1, 0], rtol=1e-6)


@pytest.mark.parametrize(("n", "mu"), [(None, [0, 0.7]), (8, [])])
@pytest.mark.parametrize("tau", [1e-9, 2, 300])
def test_a_layer_cut_in_two(tau, n, mu):
    shared = {"g": 0.5, "mu0": 0.4, "floor": 0.2, "floor_planck": 1e-3, "mu": mu, "n": n}
    whole = atmosphere(tau, 0.9, planck=[1, 2], **shared)
    parts = [0.25 * tau, 0, 0.75 * tau]
    agree(atmosphere(parts, 0.9, planck=[1, 1.25, 1.25, 2], depths=[0, tau], **shared), whole, 1e-8)
    inside = atmosphere(tau, 0.9, planck=[1, 2], depths=np.r_[0, 1, 1, 4] * tau / 4, **shared)
    agree(atmosphere(parts, 0.9, planck=[1, 1.25, 1.25, 2], **shared), inside, 1e-8)


@pytest.mark.parametrize("mu0", [1e-17, 1e-5, 0.5, 1])
def test_one_layer_is_a_slab(mu0):
    sky = atmosphere(2, 0.9, g=0.4, mu0=mu0, beam=np.pi / mu0, floor=0.3, mu=[0.2], azimuth=1)
    light = slab(0.9, 2, [0.2, mu0], g=0.4, floor=0.3, azimuth=1, rtol=1e-9)
    assert_allclose(sky.intensity_up[0], light.reflection[0, 1], rtol=1e-8)
    assert_allclose(sky.intensity_down[1], light.transmission[0, 1], rtol=1e-8)
    assert_allclose(sky.up[0] / np.pi, light.plane_albedo[1], rtol=1e-8)


def test_a_beam_on_a_node():
    node = (1 + np.polynomial.legendre.leggauss(4)[0][2]) / 2
    tau, c, g, _ = column(1)
    on, *beside = atmosphere(tau, c, g=g, mu0=node + np.r_[0, -1e-6, 1e-6], n=4).down
    assert_allclose(on, np.mean(beside, axis=0), rtol=1e-10)


@pytest.mark.parametrize("n", [None, 8])
def test_a_sun_on_or_below_the_horizon_gives_no_beam(n):
    sky = atmosphere([1, 2], 0.9, mu0=[-0.5, 0, 0.5], floor=0.5, mu=[0, 1], n=n)
    for name in NAMES:
        assert not getattr(sky, name)[:2].any() and getattr(sky, name)[2].any()


def test_a_column_without_thickness_shows_its_floor():
    sky = atmosphere([0, 0], 0.5, mu0=0.5, floor=0.2, planck=9, floor_planck=1, mu=[0, 1])
    assert_allclose(sky.intensity_up, 0.1 / np.pi + 0.8, rtol=1e-12)
    assert not sky.down.any() and (sky.direct == 0.5).all()


@pytest.mark.parametrize("c", [1e-9, 1e-14])
def test_a_thick_layer_that_hardly_scatters(c):
    """The light that is scattered once is far below the rounding of the direct beam."""
    once = c * 70 / 4 * np.exp(-70)
    assert_allclose(slab(c, 70, [1]).transmission, once, rtol=max(100 * c, 1e-11))
    sky = atmosphere(70, c, beam=np.pi, mu=[1], rtol=1e-10)
    assert_allclose(sky.intensity_down[1], once, rtol=max(100 * c, 1e-10))


@pytest.mark.parametrize("seed", range(25))
def test_the_quick_start_for_fluxes_is_within_its_estimate(seed):
    """With intensities, doubling starts from a thin layer instead."""
    rng = np.random.default_rng(seed)
    tau = 10 ** rng.uniform(-12 * (seed % 2) - 2, 2.5, 4)
    c = rng.permutation([0, 1, 1 - 10 ** rng.uniform(-12, 0), 10 ** rng.uniform(-12, 0)])
    shared = {"g": rng.uniform(-0.95, 0.99, 4), "mu0": 10 ** rng.uniform(-2, 0), "n": 1 + seed}
    shared |= {"planck": rng.random(5) * (seed % 3 == 0), "floor": rng.random()}
    quick, slow = atmosphere(tau, c, **shared), atmosphere(tau, c, mu=[1], rtol=1e-11, **shared)
    allowed = quick.error_estimate + slow.error_estimate
    assert_allclose([quick.up, quick.down], [slow.up, slow.down], allowed, 1e-280)


@pytest.mark.parametrize("n", [None, 4])
def test_leading_axes_broadcast(n, monkeypatch):
    monkeypatch.setattr("ndre.problems.scattering.columns.BATCH_ENTRIES", 1000)
    rng = np.random.default_rng(0)
    tau, c, mu0, depths = (
        rng.random((3, 2)),
        rng.random((2, 1, 2)),
        [[0.3], [0.9]],
        rng.random((3, 1)),
    )
    beta, planck = np.stack([[[1, 0, 0.5], [1, k / 2, 0]] for k in range(3)]), rng.random((2, 3, 3))
    depths *= tau.sum(axis=1, keepdims=True)
    shared = {"mu": [0.4, 1], "azimuth": [[0, 2]], "n": n, "rtol": 1e-6}
    sky = atmosphere(
        tau, c, legendre=beta, mu0=mu0, planck=planck, floor=[0, 0.5, 1], depths=depths, **shared
    )
    assert sky.up.shape == (2, 3, 1) and sky.intensity_up.shape == (2, 3, 1, 2, 1, 2)
    for i, j in np.ndindex(2, 3):
        own = {"mu0": mu0[i][0], "planck": planck[i, j], "floor": j / 2, "depths": depths[j]}
        one = atmosphere(tau[j], c[i, 0], legendre=beta[j], **own, **shared)
        for name in NAMES:
            assert_allclose(getattr(sky, name)[i, j], getattr(one, name), rtol=2e-6)
    assert_array_equal(pickle.loads(pickle.dumps(sky)).up, sky.up)
    assert atmosphere(np.ones((0, 5)), 0.5).up.shape == (0, 6)


def test_a_long_spectrum_takes_no_more_memory_than_its_results():
    def extra(count):
        tau = np.full((count, 30), 0.01, np.float32)
        tracemalloc.start()
        sky = atmosphere(tau, tau, n=4)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 3 * sky.up.nbytes

    assert extra(3000) < 1.01 * extra(750)


def test_the_floor_is_found_below_a_layer_that_the_sum_loses():
    sky = atmosphere([1e6, 1e-12], [1, 0], planck=[0, 1, 1], beam=0, depths=[1e6 + 1e-12], n=4)
    assert sky.up[0] == 0 and sky.down[0] > 0


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"tau": [[1, 2, 3], [1, 2, -3]]}, "tau is -3 at layer 2, wavelength 1"),
        ({"tau": [1, np.nan, 1]}, "tau is nan at layer 1"),
        ({"tau": np.inf}, "tau is inf; expected each layer's own"),
        ({"mu0": None}, "mu0 is a NoneType"),
        ({"planck": 1e308}, "expected a radiance from 0 to 1e100"),
        ({"tau": []}, "tau has no layers"),
        ({"tau": [[1], [1, 2]]}, "tau is not a rectangular array"),
        ({"c": np.full((2, 2, 3), 1.5)}, r"c is 1.5 at layer 0, leading index \(0, 0\)"),
        ({"c": [0.5, 0.5]}, r"numbers of layers.* tau \(3,\), c \(2,\)"),
        ({"c": "high"}, "c is a str"),
        ({"g": [0, 1, 0]}, "g is 1 at layer 1"),
        ({"g": 0.5, "legendre": [1]}, "g and legendre are both given"),
        ({"legendre": [[1, 0], [1, 0], [1, 3]]}, "legendre is 3 at term 1, layer 2"),
        ({"legendre": [[0.5]]}, "legendre is 0.5 at term 0, layer 0"),
        ({"mu0": [0.5, 30]}, "mu0 is 30.0 at wavelength 1"),
        ({"beam": -1}, "beam is -1; "),
        ({"floor": [0.1, 0.2], "beam": [1, 2, 3]}, r"leading axes.* floor \(2,\), beam \(3,\)"),
        ({"planck": [1, 2, 3]}, "planck has the length 3 .* expected 4"),
        ({"planck": [1, 2, -3, 4]}, "planck is -3 at boundary 2"),
        ({"depths": [[1, 2], [1, 7]]}, "depths is 7 at depth 1, wavelength 1.* which is 6"),
        ({"mu": [-0.5]}, "expected cosines in"),
    ],
)
def test_bad_input_is_named(bad, message):
    with pytest.raises(ValueError, match=message):
        atmosphere(**{"tau": [1, 2, 3], "c": 0.5} | bad)


def test_moments_get_a_warning():
    with pytest.warns(ndre.UsageWarning, match="looks like moments"):
        atmosphere([1, 1], 0.5, legendre=np.array([[0], [0.7]]) ** np.arange(17), n=4)
    with pytest.warns(ndre.UsageWarning, match="looks like moments"):
        atmosphere([1, 1], 0.5, g=None, legendre=[[1, 0, 0.1], [1, 1.2, 0.5]], n=4)


def test_a_negative_phase_function_gets_a_warning():
    with pytest.warns(ndre.UsageWarning, match="some fluxes are negative"):
        atmosphere([1, 1], 0.5, legendre=[1, 2.9], rtol=1e-4)


def test_single_precision_moves_no_depth():
    tau, shared = np.full(100, 0.1, np.float32), {"beam": 0, "planck": 1, "n": 64}
    sky = atmosphere(tau, 0, depths=[tau.sum(dtype=float) - 2e-4, tau.sum() * (1 + 1e-7)], **shared)
    assert_allclose(sky.up, [np.pi * (1 - 2 * expn(3, 2e-4)), 0], rtol=1e-3)
    assert atmosphere([1e4, 2e-12], [1, 0], depths=[1e4], **shared).up[0] > 0
