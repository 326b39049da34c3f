"""The public names of `jbarons`."""

from jbarons._checkpoints.migrate import migrate
from jbarons._optimizers.barons import barons
from jbarons._optimizers.constrain import constrain
from jbarons._optimizers.diagnostics import Diagnostics, diagnostics
from jbarons._paper.algorithm1 import algorithm1
from jbarons._paper.theorems import Parameters, theorem2, theorem3
from jbarons._sets.cones import ellipsoid, linear_matrix_inequality, second_order_cone
from jbarons._sets.custom import BarrierCheck, check_barrier, from_barrier
from jbarons._sets.domain import Domain, per_row
from jbarons._sets.graphs import doubly_stochastic, flows
from jbarons._sets.intersect import intersect
from jbarons._sets.polytope import polytope
from jbarons._sets.simple import ball, box, l1_ball, simplex, spectraplex
from jbarons._solvers.status import Status

__all__ = [
    "BarrierCheck",
    "Diagnostics",
    "Domain",
    "Parameters",
    "Status",
    "algorithm1",
    "ball",
    "barons",
    "box",
    "check_barrier",
    "constrain",
    "diagnostics",
    "doubly_stochastic",
    "ellipsoid",
    "flows",
    "from_barrier",
    "intersect",
    "l1_ball",
    "linear_matrix_inequality",
    "migrate",
    "per_row",
    "polytope",
    "second_order_cone",
    "simplex",
    "spectraplex",
    "theorem2",
    "theorem3",
]
