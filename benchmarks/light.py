"""`slab` and `atmosphere` beside PythonicDISORT, each with the least work for the same error."""

import functools
import math
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from PythonicDISORT import pydisort
from scipy.interpolate import BarycentricInterpolator

from harness import Race, Ratio, fastest, side_by_side
from ndre.problems import atmosphere, slab

# Number of layers in the trial run that measures the error's constant.
_PROBED = 512


def _disort(tau: Any, c: Any, streams: int, g: float, mu0: float | None) -> Any:
    """The mean mode, with delta-M scaling. Without mu0 the light is isotropic."""
    tau, c = np.atleast_1d(tau), np.atleast_1d(c)
    moments = np.tile(g ** np.arange(streams if g else 1), (len(c), 1))
    source = (0, 0, 0) if mu0 is None else (mu0, 1 / mu0, 0)
    options = {"NLeg": moments.shape[1], "only_flux": True, "f_arr": np.full(len(c), g**streams)}
    return pydisort(tau, c, streams, moments, *source, b_neg=float(mu0 is None), **options)


def _least(work: Callable[..., Any], sizes: Iterable[Any], exact: Any, error: float) -> Any:
    """The first of ever larger runs that is accurate enough."""
    size = next(size for size in sizes if np.abs(work(size) / exact - 1).max() <= error)
    return functools.partial(work, size)


def _ours(work: Callable[[float], Any], exact: Any, error: float) -> Callable[[], Any]:
    """At the error itself as rtol: a user cannot know that a looser one would do."""
    return _least(work, [error], exact, error)


def _one_albedo() -> Iterator[Ratio | Race]:
    def ours(rtol: float) -> Any:
        return slab(0.9, 1, [0.5], rtol=rtol).plane_albedo

    exact = ours(1e-12)
    theirs = _least(lambda n: _disort(1, 0.9, n, 0, 0.5)[1](0), range(4, 200, 2), exact, 1e-8)
    a, b = side_by_side(_ours(ours, exact, 1e-8), theirs, rounds=5, calls=5)
    detail = f"{1e3 * a:.1f} ms; {1e3 * b:.1f} ms with {theirs.args[0]} streams"
    yield Ratio("One isotropic albedo: time / PythonicDISORT", a / b, "≤", 1, detail)
    miss = np.abs(ours(1e-8) / theirs.func(3 * theirs.args[0]) - 1).max()
    yield Race("Slab, one albedo", "PythonicDISORT", a, b, miss)


def _table(name: str, taus: Any) -> Iterator[Ratio | Race]:
    mu = np.linspace(0.05, 1, 20)

    def ours(rtol: float) -> Any:
        return slab(0.9, taus, mu, g=0.75, rtol=rtol).plane_albedo

    def by_beams(n: int, some: slice = slice(None)) -> Any:
        return np.array([[_disort(t, 0.9, n, 0.75, m)[1](0) for m in mu] for t in taus[some]])

    def by_reciprocity(n: int, some: slice = slice(None)) -> Any:
        """The plane albedo is the intensity under isotropic light, which one solve gives."""
        runs = [_disort(t, 0.9, n, 0.75, None) for t in taus[some]]
        values = np.array([run[3](0)[: n // 2] for run in runs])
        return BarycentricInterpolator(runs[0][0][: n // 2], values, axis=1)(mu)

    exact, some, peers = ours(1e-9), slice(None, None, 11), []
    for peer in (by_beams, by_reciprocity):
        n = _least(functools.partial(peer, some=some), range(16, 400, 8), exact[some], 1e-6).args[0]
        peers.append(functools.partial(peer, n))
    a, *times = side_by_side(_ours(ours, exact, 1e-6), *peers, rounds=2)
    for how, b, peer in zip(("beam by beam", "by reciprocity"), times, peers, strict=True):
        case = f"100 {name} thicknesses × 20 directions: PythonicDISORT {how} / time"
        yield Ratio(case, b / a, "≥", 10, f"{a:.2f} s; {b:.2f} s with {peer.args[0]} streams")
    miss = np.abs(ours(1e-6)[some] / by_beams(2 * peers[0].args[0], some) - 1).max()
    yield Race(f"Slab, 100 {name} thicknesses", "PythonicDISORT", a, times[fastest(times)], miss)


def _graded() -> Iterator[Ratio | Race]:
    def ours(rtol: float) -> Any:
        return slab(lambda depth: math.exp(-depth), 5, [1], rtol=rtol).plane_albedo

    def layers(count: int) -> Any:
        """Thinner near the top, where the light is."""
        edges = 5 * np.linspace(0, 1, count + 1) ** 2
        return _disort(edges[1:], -np.diff(np.exp(-edges)) / np.diff(edges), streams, 0, 1.0)[1](0)

    def extrapolated(count: int) -> Any:
        return (4 * layers(2 * count) - layers(count)) / 3

    def with_streams(streams: int) -> Any:
        return slab(lambda depth: math.exp(-depth), 5, [1], streams // 2, 1e-10).plane_albedo

    exact, counts = ours(1e-11), [round(2 ** (k / 2)) for k in range(8, 33)]
    streams = _least(with_streams, range(16, 200, 4), exact, 1e-8 / 2).args[0]
    # The error falls with the square of the count, which spares the search its long runs.
    enough = _PROBED * math.sqrt(abs(layers(_PROBED) / exact - 1).item() / 1e-8)
    many = (round(enough * 2 ** (k / 4)) for k in range(9))
    peers = [_least(layers, many, exact, 1e-8), _least(extrapolated, counts, exact, 1e-8)]
    a, *times = side_by_side(_ours(ours, exact, 1e-8), *peers, rounds=2)
    for how, b, peer in zip(("layers", "extrapolated layers"), times, peers, strict=True):
        detail = f"{a:.2f} s; {b:.2f} s with {peer.args[0]} layers"
        yield Ratio(f"Graded slab to 1e-8: PythonicDISORT's {how} / time", b / a, "≥", 10, detail)
    miss = np.abs(ours(1e-8) / extrapolated(2 * peers[1].args[0]) - 1).max()
    yield Race("Slab, graded albedo", "PythonicDISORT", a, times[fastest(times)], miss)


def light() -> Iterator[Ratio | Race]:
    with warnings.catch_warnings(action="ignore"):  # of many streams, and of albedos near 1
        yield from _one_albedo()
        yield from _table("even", np.linspace(0.1, 10, 100))
        yield from _table("geometric", np.geomspace(0.1, 10, 100))
        yield from _graded()


def _spectrum(count: int) -> tuple[Any, Any, Any]:
    """τ, c and g of 30 layers, each drawn anew at every wavelength."""
    rng, shape = np.random.default_rng(0), (count, 30)
    return (
        10 ** rng.uniform(-3, 1, shape),
        rng.uniform(0, 0.999, shape),
        rng.uniform(0, 0.85, shape),
    )


def _fluxes(tau: Any, c: Any, g: Any, **settings: Any) -> Any:
    sky = atmosphere(tau, c, g=g, mu0=0.6, floor=0.2, **settings)
    return sky.up, sky.down[..., 1:]


def _peer_fluxes(tau: Any, c: Any, g: Any, streams: int) -> Any:
    """One column, with the peer's cache of Legendre functions and its banded solver."""
    depths, moments = np.r_[0, np.cumsum(tau)], g[:, None] ** np.arange(streams)
    options = {"f_arr": g**streams, "BDRF_Fourier_modes": [0.2], "cache_asso_leg": "mu0"}
    _, up, down, _ = pydisort(depths[1:], c, streams, moments, 0.6, 1, 0, only_flux=True, **options)
    return np.r_[up(depths), down(depths)[0][1:]]


def _memory_beyond_results(count: int) -> int:
    spectrum = _spectrum(count)
    tracemalloc.start()
    up, _ = _fluxes(*spectrum, n=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return int(peak - 3 * up.nbytes)


def _spectra() -> Iterator[Ratio | Race]:
    short, long = _spectrum(2000), _spectrum(20_000)

    def peer() -> Any:
        return np.array([_peer_fluxes(*column, 16) for column in zip(*short, strict=True)])

    ours, longer = (functools.partial(_fluxes, *each, n=8) for each in (short, long))
    a, b, tenfold = side_by_side(ours, peer, longer)
    case = "30 layers, 2000 wavelengths, 16 streams"
    yield Ratio(f"{case}: PythonicDISORT / time", b / a, "≥", 3, f"{a:.2f} s; {b:.2f} s")
    miss = np.abs(np.hstack(ours()) / peer() - 1).max()
    yield Ratio(f"{case}: largest relative difference", miss, "≤", 1e-6)
    yield Race("Atmosphere, 2000 wavelengths", "PythonicDISORT", a, b, miss)
    yield Ratio("Ten times the wavelengths: time / that", tenfold / a, "≤", 11, f"{tenfold:.1f} s")
    less, more = (round(_memory_beyond_results(count) / 1e6) for count in (2000, 20_000))
    yield Ratio("Ten times the wavelengths: MB beyond the results", more, "≤", less)


def _one_column() -> Iterator[Ratio | Race]:
    tau, c, g = (Z[0] for Z in _spectrum(1))
    column = tau, c, g

    def ours(rtol: float) -> Any:
        return np.hstack(_fluxes(*column, rtol=rtol))

    exact = ours(1e-9)
    theirs = _least(functools.partial(_peer_fluxes, *column), range(16, 400, 8), exact, 1e-6)
    a, b = side_by_side(_ours(ours, exact, 1e-6), theirs, rounds=5, calls=3)
    detail = f"{1e3 * a:.0f} ms; {1e3 * b:.0f} ms with {theirs.args[-1]} streams"
    yield Ratio("One column to 1e-6: time / PythonicDISORT", a / b, "≤", 1, detail)
    miss = np.abs(ours(1e-6) / _peer_fluxes(*column, 256) - 1).max()
    yield Race("Atmosphere, one column to 1e-6", "PythonicDISORT", a, b, miss)


def columns() -> Iterator[Ratio | Race]:
    with warnings.catch_warnings(action="ignore"):  # of many streams
        yield from _spectra()
        yield from _one_column()
