"""Equations from transport theory, control and fluid queues."""

from ndre.problems.control.attenuation import least_gamma
from ndre.problems.control.equation import LQR, lqr
from ndre.problems.control.filters import KalmanFilter, kalman
from ndre.problems.control.games import NashEquilibrium, nash
from ndre.problems.control.regulators import Regulator, regulator
from ndre.problems.control.simulation import Response
from ndre.problems.guo import cyclic
from ndre.problems.queues.equation import FluidQueue, fluid_queue
from ndre.problems.queues.levels import QueueLevel, queue_level
from ndre.problems.scattering.atmospheres import Atmosphere, atmosphere
from ndre.problems.scattering.radiative import Transport, transport
from ndre.problems.scattering.slabs import Slab, critical_thickness, h_function, slab

__all__ = [
    "LQR",
    "Atmosphere",
    "FluidQueue",
    "KalmanFilter",
    "NashEquilibrium",
    "QueueLevel",
    "Regulator",
    "Response",
    "Slab",
    "Transport",
    "atmosphere",
    "critical_thickness",
    "cyclic",
    "fluid_queue",
    "h_function",
    "kalman",
    "least_gamma",
    "lqr",
    "nash",
    "queue_level",
    "regulator",
    "slab",
    "transport",
]
