"""PythonicDISORT, with the arguments and the results of `atmosphere` for one column."""

import warnings

import numpy as np
from PythonicDISORT import pydisort


def disort(tau, c, moments, streams, mu0, beam=1.0, floor=0.0, planck=None, floor_planck=0.0):
    """The cosines of the nodes, and functions of the optical depth, with delta-M scaling.

    They give the fluxes up, down and direct; and for azimuths, the intensities up and down.
    """
    edges, n = np.r_[0, np.cumsum(tau)], streams // 2
    moments = np.pad(moments, [(0, 0), (0, max(streams + 1 - moments.shape[1], 0))])
    options = {"f_arr": moments[:, streams], "b_pos": (1 - floor) * floor_planck}
    if planck is not None:
        slopes = np.diff(planck) / tau
        options["s_poly_coeffs"] = np.c_[planck[:-1] - slopes * edges[:-1], slopes]

    def solved(only_flux):
        with warnings.catch_warnings(action="ignore"):  # of many streams
            arguments = edges[1:], c, streams, moments[:, :streams], mu0, beam, 0
            return pydisort(*arguments, BDRF_Fourier_modes=[floor], only_flux=only_flux, **options)

    cosines, up, down, mean = solved(True)

    def intensities(depths, azimuths=None):
        u = mean(depths) if azimuths is None else solved(False)[4](depths, azimuths)
        return u[:n].swapaxes(0, 1), u[n:].swapaxes(0, 1)

    return cosines[:n], lambda depths: np.broadcast_arrays(up(depths), *down(depths)), intensities
