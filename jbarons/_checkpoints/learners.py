"""Each rule's memory for one point, from what a release of format 1 or 2 kept for it.

`read` finds a stored array by its dotted path under "learner", or as "coordinates.<name>". It gives
None for one that is not there. ``read("share")`` is the share of the old domain's entries that this
point has: under 1 where a box is now cut into several blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jbarons._barriers.barrier import Point
from jbarons._numerics.arrays import dot, ratio, reciprocal, select
from jbarons._numerics.sums import Sum
from jbarons._optimizers.matching import path_keys
from jbarons._paper.algorithm1 import Algorithm1State
from jbarons._rules import forgetting, leader
from jbarons._rules.follower import GAIN, Forces, Scales
from jbarons._rules.hints import Trust
from jbarons._rules.history import History
from jbarons._rules.rule import Memory
from jbarons._solvers.solver import Solver

Read = Callable[[str], Any]


class _Old(NamedTuple):
    """A `barons` of an old format. D was √squares/distance, and all but `regret` is in `unit`s."""

    unit: jax.Array
    history: History
    total: jax.Array
    linear: jax.Array
    squares: jax.Array
    weight: jax.Array
    floor: jax.Array
    distance: jax.Array
    regret: jax.Array


def _barons(version: int, solver: Solver, x: jax.Array, read: Read) -> Memory:
    """The point and the steps' length stay. The predictors start from the mean gradient."""
    blank, old = (
        leader.Leader(True).init(solver, {}),
        (_first if version == 1 else _second)(solver, x, read),
    )
    rescale, t = old.unit / old.history.unit, jnp.maximum(old.history.elapsed, 1)
    root, (sums, learner) = rescale * jnp.sqrt(old.squares), blank
    # In a box μ now differs by coordinate, and q must keep its ratio to it.
    linear = rescale * old.linear * (ratio(root, jnp.mean(root)) if solver.separable else 1)
    sums = sums._replace(linear=linear, root=root, total=old.unit * old.total)
    scales = learner.scales._replace(
        weight=rescale * old.weight,
        floor=rescale * old.floor,
        travel=jnp.sum(root) * old.distance,
        distance=old.distance,
        span=t,
    )
    means = learner.predictors.means + forgetting.sketch(rescale * old.total / t)
    variance = jnp.full_like(means[0], jnp.sum(root**2) / t / len(means[0]))
    predictors = learner.predictors._replace(means=means, variance=variance)
    regret = read("share") * old.regret
    account = learner.account._replace(regret=Sum(regret, 0 * regret), noise=jnp.abs(regret))
    learner = learner._replace(
        history=old.history, predictors=predictors, scales=scales, account=account
    )
    return select(old.history.elapsed > 0, Memory(sums, learner), blank)


def _second(solver: Solver, x: jax.Array, read: Read) -> _Old:
    past = History(*(read(f"history.{name}") for name in ("peak", "span", "top_rate")))
    total, linear, squares = (read(f"coordinates.{n}") for n in ("total", "linear", "squares"))
    # Its D also had a floor, which a box now lacks.
    least = 0.05 * read("scales.typical") + 0.1 * ratio(read("scales.floor"), read("distance"))
    squares = jnp.where(squares > 0, (jnp.sqrt(squares) + least) ** 2, 0)
    numbers = map(read, ("scales.weight", "scales.floor", "distance", "regret"))
    return _Old(read("history.unit"), past, total, linear, squares, *numbers)


def _first(solver: Solver, x: jax.Array, read: Read) -> _Old:
    """Format 1 had η = 1/μ, and a quadratic term in units of the set's scale. It kept no q."""
    unit, rounds, rate = (read(f"history.{name}") for name in ("unit", "rounds", "top_rate"))
    t, total, last = jnp.maximum(rounds, 1), read("history.total.value"), read("history.last")
    size = jnp.maximum(jnp.max(jnp.abs(last)), jnp.max(jnp.abs(total)) / t)
    size = jnp.where(size > 0, size, 1 / jnp.max(solver.scale))
    past = History(size * unit, jnp.where(rounds > 0, t, 0), rate)

    facets, ceiling = solver.nu / 4 + 2 * jnp.minimum(solver.nu, solver.size), read("ceiling")
    eta = rate * jnp.sqrt(ratio(facets, read("history.squares.value")))
    weight = reciprocal(jnp.where(ceiling > 0, jnp.minimum(eta, ceiling), eta))
    barrier = solver.barrier()
    push = barrier.tangent(barrier.evaluate(x.ravel(), jnp.asarray(barrier.weights)).gradient)
    squares = t * jnp.mean(last**2) + total**2 / t
    stiffness = read("curvature.weight") + weight  # μ now fades, and D must take its place.
    distance = ratio(jnp.mean(squares**0.5 * solver.scale**2), rate * stiffness)
    regret = unit * read("regret.value") + read("anchor.toll")
    regret = jnp.where(read("history.plain"), regret, jnp.inf)
    linear = -weight * push.reshape(x.shape)
    return _Old(unit, past, total, linear, squares, weight, weight, distance, regret)


def _constrain(version: int, solver: Solver, x: jax.Array, read: Read) -> Memory:
    """Format 2 had running means of the signal and of the step, and ρ was 0.3 times their ratio."""
    force, penalty = read("coordinates.force"), 0.3 * ratio(read("signal"), read("stride"))
    if solver.separable:
        return Memory(Forces(force, jnp.full_like(force, penalty)), ())
    stride, floor = read("stride"), read("floor")
    return Memory(
        Forces(force, None), Scales(read("signal"), stride, floor, floor, 0 * floor + GAIN)
    )


def _algorithm1(version: int, solver: Solver, x: jax.Array, read: Read) -> Memory:
    barrier, gradient = solver.barrier(), read("point.gradient")
    point = Point(x, gradient, barrier.evaluate(x, jnp.asarray(barrier.weights)).weights)
    tilt = Sum(read("tilt.value"), read("tilt.error"))
    # The radius was not stored, but the point balances its term against the others.
    along = barrier.tangent(x)
    ridge = -dot(barrier.tangent(gradient + tilt.value), along) * reciprocal(dot(along, along))
    landmark = barrier.exact_landmark(point, jnp.full_like(x, jnp.sqrt(jnp.maximum(ridge, 0))))
    travel = jnp.zeros_like(barrier.whiten(landmark, gradient))

    # The old factor is kept if it has today's shapes. In format 1 only a single array had today's
    # meaning, a root of the inverse Hessian.
    old = jax.tree.map_with_path(lambda at, _: read(f"landmark.factor.{_dotted(at)}"), landmark)
    shapes = [[a.shape for a in jax.tree.leaves(factor)] for factor in (old, landmark)]
    single = len(shapes[1]) == 1 and read("landmark.factor.1") is None
    if shapes[0] == shapes[1] and (version > 1 or single):
        landmark, travel = old, read("travel")
    return Memory((), Algorithm1State(point, landmark, travel, tilt, read("cut")))


def from_format_3(old: dict[tuple[str, ...], Any]) -> dict[tuple[str, ...], Any]:
    """A state's arrays by their paths, with the fields that format 4 has added or renamed."""
    peak = old["trend", "peak"]
    new: dict = {("trend", "stake"): np.full_like(peak, -np.inf)}
    for path, value in old.items():
        at, name = path[:3], ".".join(path[2:])
        if name == "learner.regret.value":  # The regret so far counts as luck.
            zero = np.zeros_like(value)
            new |= {(*at, "account", "worst"): zero, (*at, "account", "noise"): np.abs(value)}
            new |= {(*at, "account", "crude"): zero, (*at, "width"): zero}
            new |= {(*at, "trust", n): zero for n in Trust._fields}
            new |= {(*at, "account", "regret", n): old[*at, "regret", n] for n in Sum._fields}
        elif name == "learner.penalty":  # It was 0.3 times the ratio of the signal to the stride.
            new[*at, "signal"] = value * old[*at, "stride"] / 0.3
            new[*at, "gain"] = np.full_like(value, GAIN)
    return old | new


def _dotted(path: Any) -> str:
    return ".".join(map(str, path_keys(path)))


RESUME = {"barons": _barons, "constrain": _constrain, "algorithm1": _algorithm1}
