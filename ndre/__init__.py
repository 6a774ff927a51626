"""Large nonsymmetric differential Riccati equations, ``X' = -AX - XD + XSX + Q``, in low rank."""

from ndre import bounds, problems
from ndre.coefficients.functions import Varying
from ndre.errors import (
    AccuracyWarning,
    BlowUpError,
    ConvergenceError,
    FileFormatError,
    SolverError,
    StabilityWarning,
    TooLargeError,
    UnsuitableError,
    UsageWarning,
)
from ndre.integrators.base import Flow, Integrator
from ndre.integrators.bdf import BDF
from ndre.integrators.davison_maki import DavisonMaki
from ndre.integrators.doubling import Doubling
from ndre.integrators.radau import Radau
from ndre.integrators.rosenbrock import Rosenbrock
from ndre.integrators.small import SmallProblem
from ndre.integrators.stepping import FixedStep
from ndre.io.export import export
from ndre.io.hdf5 import load_metadata, load_problem, load_solution, save
from ndre.io.matrices.assemble import read_problem
from ndre.krylov.basis import Basis, Space
from ndre.krylov.block import BlockKrylov
from ndre.krylov.extended import ExtendedKrylov
from ndre.krylov.rational import RationalKrylov
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.updated import SparsePlusLowRank
from ndre.methods.auto import Auto
from ndre.methods.base import Method
from ndre.methods.bdf_newton import BDFNewton
from ndre.methods.dense import Dense
from ndre.methods.projection import Projection
from ndre.problem import Problem
from ndre.registry import register
from ndre.residuals import residual
from ndre.solution import Solution
from ndre.solving import solve, steady_state

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "BDF",
    "BDFNewton",
    "Basis",
    "BlockKrylov",
    "AccuracyWarning",
    "BlowUpError",
    "ConvergenceError",
    "DavisonMaki",
    "Dense",
    "DiagonalPlusLowRank",
    "Doubling",
    "ExtendedKrylov",
    "FileFormatError",
    "FixedStep",
    "Flow",
    "Integrator",
    "LowRank",
    "Method",
    "Operator",
    "Problem",
    "Projection",
    "Radau",
    "RationalKrylov",
    "Rosenbrock",
    "SmallProblem",
    "Solution",
    "SolverError",
    "Space",
    "SparsePlusLowRank",
    "StabilityWarning",
    "TooLargeError",
    "UnsuitableError",
    "UsageWarning",
    "Varying",
    "bounds",
    "export",
    "load_metadata",
    "load_problem",
    "load_solution",
    "problems",
    "read_problem",
    "register",
    "residual",
    "save",
    "solve",
    "steady_state",
]
