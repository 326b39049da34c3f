"""Checks runs on two devices. It is a script, because their number is fixed when JAX starts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jbarons
from tests.support import play, unit_rows

SETS = {
    "box": jbarons.box(-1, 1),
    "rows": jbarons.per_row(jbarons.ball(4)),
    "polytope": jbarons.polytope(unit_rows(12, 4), np.ones(12)),
}
START = {"box": jnp.zeros((4, 6)), "rows": jnp.zeros((2, 4)), "polytope": jnp.zeros(4)}
SPECS = {"box": P(None, "x"), "rows": P("x", None), "polytope": P("x")}
# Targets well outside. Nearer ones let rounding decide a Newton step, and the runs part.
SEEDS = jnp.arange(2.0, 6.0)


def final(opt, start, seed=1.0):
    def gradient(params, t):
        return jax.tree.map(lambda x: x - seed + 0.1 * jnp.cos(t + x), params)

    points, state = play(opt, start, gradient, 20)
    return jax.tree.map(lambda x: x[-1], points), state


def close(ours, plain):
    chex.assert_trees_all_close(*jax.device_get((ours, plain)), atol=1e-4)


def sharded_as(tree, like):
    def same(a, b):
        assert a.sharding.is_equivalent_to(b.sharding, a.ndim), (a.sharding, b.sharding)

    kept = {name: a for name, a in tree.items() if not isinstance(a, optax.MaskedNode)}
    jax.tree.map(same, kept, {name: like[name] for name in kept})


def seeds(opt, explicit=True):
    def own(seeds):
        start = jax.tree.map(lambda x: jnp.zeros(x.shape) * seeds.sum(), START)
        return jax.vmap(lambda seed: final(opt, start, seed)[0])(seeds)

    plain, mesh = jax.jit(own)(SEEDS), jax.make_mesh((2,), ("x",), (AxisType.Explicit,))
    spread = jax.device_put(SEEDS, NamedSharding(mesh, P("x")))
    close(jax.jit(jax.shard_map(own, mesh=mesh, in_specs=P("x"), out_specs=P("x")))(spread), plain)
    if not explicit:  # Adam makes its count with no mesh, so a loop cannot shard it.
        return
    with jax.set_mesh(mesh):
        points = jax.jit(own)(spread)
    close(points, plain)
    assert all(leaf.sharding.spec[0] == "x" for leaf in points.values())


def parameters(opt, kind):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    params = jax.device_put(START, {name: NamedSharding(mesh, SPECS[name]) for name in SPECS})
    grads, update = jax.tree.map(lambda x: x + 1, params), jax.jit(opt.update)
    updates, state = update(grads, opt.init(params), params)
    for tree in (updates, state.point, *state.coordinates):
        sharded_as(tree, params)
    close(updates, update(jax.device_get(grads), opt.init(START), START)[0])


if __name__ == "__main__":
    wrapped = jbarons.constrain(optax.adam(0.1), SETS)
    seeds(jbarons.barons(SETS))
    closed = {"box": SETS["box"], "rows": SETS["rows"], "polytope": None}
    seeds(jbarons.constrain(optax.adam(0.1), closed), explicit=False)
    parameters(wrapped, AxisType.Explicit)
    parameters(jbarons.barons(SETS), AxisType.Auto)
