"""Large nonsymmetric differential Riccati equations, ``X' = -AX - XD + XSX + Q``, in low rank."""

from ndre import problems
from ndre.errors import BlowUpError, ConvergenceError, FileFormatError, SolverError, TooLargeError
from ndre.integrators.bdf import BDF
from ndre.integrators.davison_maki import DavisonMaki
from ndre.integrators.doubling import Doubling
from ndre.integrators.rosenbrock import Rosenbrock
from ndre.krylov.block import BlockKrylov
from ndre.krylov.extended import ExtendedKrylov
from ndre.krylov.rational import RationalKrylov
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.methods.auto import Auto
from ndre.methods.bdf_newton import BDFNewton
from ndre.methods.dense import Dense
from ndre.methods.projection import Projection
from ndre.problem import Problem
from ndre.residuals import residual
from ndre.solution import Solution
from ndre.solving import solve, steady_state
