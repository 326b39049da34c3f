"""Reads the price of each limit from an optimizer's state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import expand_constants
from jbarons._optimizers.matching import Cover, is_set, match
from jbarons._optimizers.state import BaronsState
from jbarons._optimizers.transformation import Optimizer
from jbarons._rules.follower import Follower, Forces
from jbarons._rules.leader import Leader
from jbarons._rules.rule import Memory, Rule
from jbarons._solvers.solver import Prices, Solver


def prices(state: Any, domain: Any) -> Any:
    """How fast the least loss of a round would change as each limit rises. It works under `jit`.

    These are the Lagrange multipliers at the current point, for the recent mean gradient. They have
    the signs of `scipy.optimize.linprog`'s marginals, and the order and units of the rows as they
    were given. A limit that does not bind has a price near 0.

    Args:
        state: Of `barons` or `constrain`, alone or inside any optax wrapper's.
        domain: The set, or tree of sets, that the last `update` used.

    Returns:
        A NamedTuple of ``ineqlin``, ``eqlin``, ``lower`` and ``upper``, or a tree of them like
        `domain`. A ball's one entry of ``ineqlin`` is its radius's. The bounds' prices are shaped
        like the parameters, and flat where a set covers several leaves. Under `per_row`,
        ``ineqlin`` and ``eqlin`` have the rows as leading axes.

        Its further attribute ``cones`` is a tuple, in the order of `intersect`'s arguments. A
        `second_order_cone` has the prices of d and then of b, in one vector. A
        `linear_matrix_inequality` has those of its constant, which is minus its dual matrix.

    Example:
        >>> disc, params = jbarons.ball(2), jnp.zeros(2)
        >>> opt = jbarons.constrain(optax.sgd(0.1), disc)
        >>> state = opt.init(params)
        >>> for _ in range(100):
        ...     updates, state = opt.update(jnp.array([3.0, 4.0]), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> round(float(jbarons.prices(state, disc).ineqlin[0]), 2)
        -5.0
    """
    state = _own_state(state)
    wraps = isinstance(state.coordinates, Forces)
    rule: Rule = Follower() if wraps else Leader(True)
    layout, solvers = Optimizer(domain, rule, {}, wraps=wraps).fitted(state, state.point)
    rows: dict[int, tuple] = {}
    found = []
    with jax.numpy_rank_promotion("allow"):
        parts = zip(layout.groups, expand_constants(solvers), layout.unpack(state), strict=True)
        for group, solver, (point, memory, own) in parts:
            solver = jax.tree.map(jnp.asarray, solver)
            found.append(
                group.map(functools.partial(_prices, rule), solver, own.solver, point, memory)
            )
            for i, block in enumerate(group.blocks):
                each = *found[-1][:2], *found[-1].cones
                rows[block[0].number] = tuple(a[i] if group.blocks[1:] else a for a in each)
    bounds = [layout.scatter([getattr(own, side) for own in found]) for side in ("lower", "upper")]
    covers = [cover for cover in match(domain, state.point) if cover.domain is not None]

    def of(path: tuple, _: Any) -> Prices | None:
        own = [cover for cover in covers if cover.path[: len(path)] == path]
        return _joined(own, rows, bounds) if own else None

    return jax.tree.map_with_path(of, domain, is_leaf=is_set)


def _own_state(state: Any) -> BaronsState:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, BaronsState))
    found = [n for n in nodes if isinstance(n, BaronsState) and jax.tree.leaves(n.coordinates)]
    if len(found) != 1:
        raise ValueError(
            f"This state holds {len(found)} states of barons or constrain, and prices needs one: "
            "pass what update returned, or for optax.partition one of its inner_states"
        )
    if jnp.ndim(found[0].format):
        raise ValueError("This is a batch of states: call prices inside jax.vmap")
    return found[0]


def _prices(rule: Rule, solver: Solver, state: Any, x: jax.Array, memory: Memory) -> Prices:
    return solver.prices(state, x, *rule.dual(solver, memory))


def _joined(covers: list[Cover], rows: dict[int, tuple], bounds: list[list]) -> Prices:
    def join(arrays: list) -> jax.Array:
        return arrays[0] if len(arrays) == 1 else jnp.concatenate([*map(jnp.ravel, arrays)])

    numbers = sorted(leaf.number for cover in covers for leaf in cover.leaves)
    sides = [[rows[i][k] for i in numbers if i in rows] for k in range(2)]
    prices = Prices(*map(join, sides + [[side[i] for i in numbers] for side in bounds]))
    return prices.with_cones(cone for i in numbers for cone in rows.get(i, ())[2:])
