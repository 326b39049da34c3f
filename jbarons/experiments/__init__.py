"""Regret experiments: any optax transformation on any problem, over many seeds at once."""

from jbarons.experiments._plots import plot
from jbarons.experiments._problems.curved import (
    crashing_market,
    least_squares,
    log_loss,
    logistic,
    moving_target,
)
from jbarons.experiments._problems.games import matrix_game
from jbarons.experiments._problems.linear import (
    adaptive_linear,
    adversarial_linear,
    drifting_linear,
    heavy_tailed_linear,
    noisy_linear,
    stochastic_linear,
    switching_linear,
)
from jbarons.experiments._problems.problem import Problem
from jbarons.experiments._problems.routing import routing
from jbarons.experiments._result import Result
from jbarons.experiments._runner.run import run
from jbarons.experiments._storage.store import load

__all__ = [
    "Problem",
    "Result",
    "adaptive_linear",
    "adversarial_linear",
    "crashing_market",
    "drifting_linear",
    "heavy_tailed_linear",
    "least_squares",
    "load",
    "log_loss",
    "logistic",
    "matrix_game",
    "moving_target",
    "noisy_linear",
    "plot",
    "routing",
    "run",
    "stochastic_linear",
    "switching_linear",
]
