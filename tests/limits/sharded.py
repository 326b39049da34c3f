"""Checks runs on two devices. It is a script, because their number is fixed when JAX starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jbarons
from tests.limits.runs import ORIGIN, SGD, run, square


def values(x, t=None):
    return jnp.stack([square(x), x.sum()])


def parameters(opt, kind):
    """The parameters are spread over the mesh, and the updates stay where they are."""
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    start = jnp.array([0.5, 0.6])

    @jax.jit
    def update(x, state):
        return opt.update(-5 * x, state, x, constraint_fn=values)

    with jax.set_mesh(mesh):
        x = jax.device_put(start, NamedSharding(mesh, P("x")))
        updates, state = update(x, opt.init(x))
    for leaf in (updates, state.previous):
        assert leaf.sharding.is_equivalent_to(x.sharding, 1), leaf.sharding
    np.testing.assert_allclose(updates, update(start, opt.init(start))[0], atol=1e-5)


def seeds(opt):
    """Each shard has runs of its own."""

    def own(starts):
        return jax.vmap(lambda start: run(opt, values, start, rounds=20).points[-1])(starts)

    mesh = jax.make_mesh((2,), ("x",), (AxisType.Explicit,))
    starts = ORIGIN + jnp.arange(4.0)[:, None]
    spread = jax.device_put(starts, NamedSharding(mesh, P("x")))
    sharded = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=P("x"), out_specs=P("x")))
    np.testing.assert_allclose(sharded(spread), jax.jit(own)(starts), atol=1e-4)


if __name__ == "__main__":
    for strict in (False, True):
        opt = jbarons.subject_to(SGD, [1.0, 1.3], strict=strict)
        parameters(opt, AxisType.Auto)
        parameters(opt, AxisType.Explicit)
        seeds(opt)
