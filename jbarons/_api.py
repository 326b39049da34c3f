"""The public names of `jbarons`."""

from jbarons._checkpoints.migrate import migrate
from jbarons._limits.subject_to import limits, subject_to
from jbarons._optimizers.bandit import bandit
from jbarons._optimizers.barons import barons
from jbarons._optimizers.constrain import constrain
from jbarons._optimizers.diagnostics import Diagnostics, diagnostics
from jbarons._optimizers.prices import prices
from jbarons._paper.algorithm1 import algorithm1
from jbarons._paper.theorems import Parameters, theorem2, theorem3
from jbarons._sets.ball import ball
from jbarons._sets.box import box
from jbarons._sets.cones import ellipsoid, linear_matrix_inequality, second_order_cone
from jbarons._sets.custom import BarrierCheck, check_barrier, from_barrier
from jbarons._sets.domain import Domain, per_row
from jbarons._sets.graphs import doubly_stochastic, flows
from jbarons._sets.intersect import intersect
from jbarons._sets.l1_ball import l1_ball
from jbarons._sets.matrices.ball import spectral_ball
from jbarons._sets.matrices.definite import positive_definite
from jbarons._sets.matrices.slices import correlation_matrices, spectraplex
from jbarons._sets.monotone import monotone
from jbarons._sets.polytope import polytope
from jbarons._sets.simplex import simplex
from jbarons._solvers.status import Status

__all__ = [
    "BarrierCheck",
    "Diagnostics",
    "Domain",
    "Parameters",
    "Status",
    "algorithm1",
    "ball",
    "bandit",
    "barons",
    "box",
    "check_barrier",
    "constrain",
    "correlation_matrices",
    "diagnostics",
    "doubly_stochastic",
    "ellipsoid",
    "flows",
    "from_barrier",
    "intersect",
    "l1_ball",
    "limits",
    "linear_matrix_inequality",
    "migrate",
    "monotone",
    "per_row",
    "polytope",
    "positive_definite",
    "prices",
    "second_order_cone",
    "simplex",
    "spectral_ball",
    "spectraplex",
    "subject_to",
    "theorem2",
    "theorem3",
]
