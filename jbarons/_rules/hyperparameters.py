"""Hyperparameters: refused where they are known to be bad, and guarded where they are traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._solvers.solver import Solver

Hyper = dict[str, Any]

# Each hyperparameter's range, in words and as a test that NaN fails.
_RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "learning_rate": ("at least 0", lambda v: v >= 0),
    "eta": ("finite and at least 0", lambda v: (v >= 0) & (v < np.inf)),
    "forgetting": ("from 0 to 1", lambda v: (v >= 0) & (v <= 1)),
    "radius": ("finite and above 0", lambda v: (v > 0) & (v < np.inf)),
    "landmark_radius": ("at least 0", lambda v: v >= 0),
    "newton_steps": ("a whole number of at least 1", lambda v: (v >= 1) & (v % 1 == 0)),
}


def refuse_bad(hyper: Hyper) -> None:
    """Raises ValueError for a plain number that is out of its range."""
    for name, value in hyper.items():
        words, valid = _RANGES[name]
        if not callable(value) and not isinstance(value, jax.core.Tracer):
            number = np.asarray(value)
            if number.ndim or number.dtype.kind in "cOSU" or not valid(float(number)):
                raise ValueError(f"{name} must be {words}, got {value!r}")


def guard(hyper: Hyper, dtype: np.dtype) -> tuple[Hyper, jax.Array]:
    """The hyperparameters with 1 for each bad one, and whether all were good."""
    values = {name: jnp.asarray(value).astype(dtype) for name, value in hyper.items()}
    good = {name: _RANGES[name][1](value) for name, value in values.items()}
    values = {name: jnp.where(good[name], value, 1) for name, value in values.items()}
    return values, functools.reduce(jnp.logical_and, good.values(), jnp.ones((), bool))


def ridge_of(solver: Solver, hyper: Hyper) -> jax.Array:
    """The curvature ν/R² of Theorem 3's quadratic term; 0 without a radius."""
    return solver.nu / hyper["radius"] ** 2 if "radius" in hyper else jnp.zeros_like(solver.nu)
