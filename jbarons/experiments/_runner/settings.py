"""The arguments of `run`, checked and put in the form in which they are stored."""

import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jbarons import Domain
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
    checkpoints: int | Sequence[int],
    window: int | None,
    feedback: str,
) -> dict[str, Any]:
    """A run's settings, as JSON can hold them."""
    if feedback not in ("gradient", "hint", "bandit"):
        raise ValueError(f"feedback must be 'gradient', 'hint' or 'bandit', not {feedback!r}")
    if feedback == "bandit" and not callable(optimizer):
        raise ValueError(
            "bandit feedback gives no gradient: pass a function of (domain, key), such as "
            "jbarons.bandit itself"
        )
    _check_factory(optimizer, [*(grid or ()), *["key"] * (feedback == "bandit")])
    chosen = range(whole("seeds", seeds)) if np.ndim(seeds) == 0 else seeds
    listed = [whole("a seed", seed, 0) for seed in np.asarray(chosen).tolist()]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must be a count, or a list of one or more different integers")
    rounds = whole("rounds", rounds)
    # Keys that later releases added are left out unless used, so that older folders still match.
    more: dict = {} if window is None else {"window": whole("window", window)}
    more |= {} if feedback == "gradient" else {"feedback": feedback}
    return {
        "problem": problem.name,
        "shape": list(problem.domain.shape),
        "optimizer": name or getattr(optimizer, "__name__", "optimizer").strip("<>"),
        "rounds": rounds,
        "seeds": listed,
        "grid": _grid_points(grid or {}),
        "checkpoints": checked_checkpoints(checkpoints, rounds),
        "dtype": jax.dtypes.canonicalize_dtype(float).name,
        **more,
    }


def checked_checkpoints(given: Any, rounds: int) -> int | list[int]:
    """A count, or a sorted list of rounds that ends with the last."""
    if np.ndim(given) == 0:
        return whole("checkpoints", given)
    values = np.asarray(given).tolist()
    # np.geomspace and 1e4 give floats.
    marks = [round(v) if isinstance(v, float) and np.isfinite(v) else v for v in values]
    if late := [mark for mark in marks if whole("a checkpoint", mark) > rounds]:
        raise ValueError(f"checkpoint {late[0]} is after the last round, {rounds}; remove it")
    return sorted({*marks, rounds})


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
        remedy = "a key goes with feedback='bandit'" if "'key'" in str(error) else "match the grid"
        raise TypeError(f"the optimizer is called with ({call}): {error}; {remedy}") from None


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


def choose_sets(sets: Sequence[Domain], seeds: Sequence[int]) -> list[Domain]:
    """Each seed's own set."""
    if max(seeds) >= len(sets):
        raise ValueError(
            f"seed {max(seeds)} plays in the set at that index, and the problem has only "
            f"{len(sets)} sets; give more sets or fewer seeds"
        )
    return [sets[seed] for seed in seeds]


def stack(sets: Sequence[Domain]) -> Domain | None:
    """The sets as one pytree with a leading axis, or None if their structures differ."""
    flat = [jax.tree.flatten(domain) for domain in sets]
    layouts = [(structure, [np.shape(leaf) for leaf in leaves]) for leaves, structure in flat]
    if any(layout != layouts[0] for layout in layouts):
        return None
    return jax.tree.map(lambda *leaves: np.stack(leaves), *sets)


def lay_out(settings: Mapping[str, Any], stacked: Domain | None = None) -> Lane:
    """Every pair of a seed and a grid point. Seeds vary slowest, which balances the devices."""
    seeds, grid = np.array(settings["seeds"], np.uint32), settings["grid"]
    columns = {name: np.tile([point[name] for point in grid], len(seeds)) for name in grid[0]}
    return Lane(
        np.repeat(seeds, len(grid)),
        {k: v.astype(jax.dtypes.canonicalize_dtype(v.dtype)) for k, v in columns.items()},
        jax.tree.map(lambda leaf: np.repeat(leaf, len(grid), axis=0), stacked),
    )


def checkpoint_rounds(settings: Mapping[str, Any]) -> np.ndarray:
    """Cubic spacing suits both linear and logarithmic plots, and keeps replays short."""
    if isinstance(settings["checkpoints"], list):
        return np.array(settings["checkpoints"], np.int64)
    steps = np.arange(1, settings["checkpoints"] + 1) / settings["checkpoints"]
    return np.unique(np.ceil(settings["rounds"] * steps**3).astype(np.int64))
