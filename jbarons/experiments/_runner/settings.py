"""The arguments of `run`, checked and put in the form in which they are stored."""

import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jbarons.experiments._problems.options import whole
from jbarons.experiments._problems.problem import Problem
from jbarons.experiments._runner.play import Lane, Optimizer


def describe(
    problem: Problem,
    optimizer: Optimizer,
    name: str | None,
    rounds: int,
    seeds: int | Sequence[int],
    grid: Mapping[str, ArrayLike] | None,
    checkpoints: int,
) -> dict[str, Any]:
    """A run's settings, as JSON can hold them."""
    _check_factory(optimizer, list(grid or ()))
    chosen = range(whole("seeds", seeds)) if np.ndim(seeds) == 0 else seeds
    listed = [whole("a seed", seed, 0) for seed in np.asarray(chosen).tolist()]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must be a count, or a list of one or more different integers")
    return {
        "problem": problem.name,
        "shape": list(problem.domain.shape),
        "optimizer": name or getattr(optimizer, "__name__", "optimizer").strip("<>"),
        "rounds": whole("rounds", rounds),
        "seeds": listed,
        "grid": _grid_points(grid or {}),
        "checkpoints": whole("checkpoints", checkpoints),
        "dtype": jax.dtypes.canonicalize_dtype(float).name,
    }


def _check_factory(optimizer: Optimizer, names: list[str]) -> None:
    if not callable(optimizer):
        if names:
            raise ValueError(
                "a grid needs a function of (domain, **hyperparameters) that returns the "
                "optimizer, such as jbarons.barons itself"
            )
        return
    signature = inspect.signature(optimizer)
    if next(iter(signature.parameters), None) == "learning_rate":
        raise TypeError(
            "a function passed as the optimizer takes the domain first; wrap this one, as in "
            "lambda domain, learning_rate: optax.sgd(learning_rate)"
        )
    try:
        signature.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        call = ", ".join(["domain", *(f"{name}=..." for name in names)])
        raise TypeError(f"the optimizer is called with ({call}): {error}; match the grid") from None


def _grid_points(grid: Mapping[str, ArrayLike]) -> list[dict[str, Any]]:
    axes = []
    for name, values in grid.items():
        axis = np.atleast_1d(values)
        if axis.ndim > 1 or not axis.size or axis.dtype.kind not in "biuf":
            raise ValueError(f"grid[{name!r}] must be a list of one or more numbers")
        if not np.isfinite(axis).all():
            raise ValueError(f"grid[{name!r}] has a value that is not finite; remove it")
        axes.append(axis.tolist())
    return [dict(zip(grid, point, strict=True)) for point in itertools.product(*axes)]


def lay_out(settings: Mapping[str, Any]) -> Lane:
    """Every pair of a seed and a grid point. Seeds vary slowest, which balances the devices."""
    seeds, grid = np.array(settings["seeds"], np.uint32), settings["grid"]
    columns = {name: np.tile([point[name] for point in grid], len(seeds)) for name in grid[0]}
    return Lane(
        np.repeat(seeds, len(grid)),
        {k: v.astype(jax.dtypes.canonicalize_dtype(v.dtype)) for k, v in columns.items()},
    )


def checkpoint_rounds(settings: Mapping[str, Any]) -> np.ndarray:
    """Cubic spacing suits both linear and logarithmic plots, and keeps replays short."""
    steps = np.arange(1, settings["checkpoints"] + 1) / settings["checkpoints"]
    return np.unique(np.ceil(settings["rounds"] * steps**3).astype(np.int64))
