"""A run on each form of set, under each optimizer. As a script, it stores their checkpoints.

python -m tests.optimizers.forms FILE

It uses public names only, so that any release can run it.
"""

import functools
import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jbarons

ROUNDS = 60
ROWS = np.vstack([np.eye(3), -np.eye(3), [[1, 1, 0], [0, -1, 2]]])


def tree():
    sets = {
        "rows": jbarons.per_row(jbarons.ball(3), axis=0),
        "twins": [jbarons.simplex(3), jbarons.simplex(3)],
        "rest": jbarons.box(-0.5, 0.5),
    }
    params = {
        "rows": [jnp.zeros((3, 2)), jnp.zeros((3, 4))],
        "twins": [jnp.full(3, 1 / 3)] * 2,
        "rest": {"large": jnp.zeros((64, 64)), "small": jnp.zeros(3), "one": jnp.zeros(())},
    }
    return sets, params


def alone(make):
    return lambda: (domain := make(), domain.center)


FORMS = {
    "dense": alone(lambda: jbarons.polytope(ROWS[6:], [1, 1], [[1, 1, 1]], [0.2], (-0.7, 0.7))),
    "low_rank": alone(
        lambda: jbarons.polytope([np.arange(12) % 2], [0.4], [np.ones(12)], [1], (0, 0.5))
    ),
    "sparse": alone(lambda: jbarons.doubly_stochastic(40)),
    "box": alone(lambda: jbarons.box([-1, 0, -0.5], [0.5, 2, 0.5])),
    "ball": alone(lambda: jbarons.ball(3, 0.8)),
    "l1_ball": alone(lambda: jbarons.l1_ball(3)),
    "ball_and_box": alone(lambda: jbarons.intersect(jbarons.ball(3), jbarons.box(0, 0.6))),
    "simplex": alone(lambda: jbarons.simplex(4)),
    "spectraplex": alone(lambda: jbarons.spectraplex(3)),
    "lee_sidford": alone(lambda: jbarons.polytope(ROWS, np.ones(8), barrier="lee_sidford")),
    "tree": tree,
}
MATRICES = {  # Format 2 has none.
    "spectral_ball": alone(lambda: jbarons.spectral_ball((3, 2), 0.8)),
    "definite": alone(lambda: jbarons.positive_definite(3, 0.1, 1.0)),
    "correlation": alone(lambda: jbarons.correlation_matrices(3)),
    "monotone": alone(lambda: jbarons.monotone((2, 3), -0.5, 0.5)),
}
PENCIL = np.eye(3)[:, [[0, 1], [1, 2]]] - 0.5 * np.eye(2) * [[[1]], [[0]], [[1]]]
FURTHER = {  # Only the fixture of release 9c33bef, and later ones, have these.
    "tall": alone(lambda: jbarons.monotone((24, 24), -0.5, 0.5)),
    "sparse_rows": alone(
        lambda: jbarons.polytope(
            sum(np.eye(150, 600, 150 * k) for k in range(4)), np.full(150, 0.5), bounds=(-0.7, 0.7)
        )
    ),
    "moved": alone(lambda: jbarons.polytope(ROWS, np.ones(8)).replace(b_ub=np.full(8, 0.4))),
    "ellipsoid": alone(lambda: jbarons.ellipsoid(2 * np.eye(3) + 0.5)),
    "simplex_and_ball": alone(lambda: jbarons.intersect(jbarons.simplex(9), jbarons.ball(9, 0.5))),
    "l1_and_rows": alone(
        lambda: jbarons.intersect(jbarons.l1_ball(3), jbarons.polytope(ROWS, np.full(8, 0.6)))
    ),
    "cone": alone(lambda: jbarons.second_order_cone(np.eye(3), np.zeros(3), [0.3, 0, 0], 0.7)),
    "matrix_inequality": alone(
        lambda: jbarons.intersect(
            jbarons.linear_matrix_inequality(0.5 * np.eye(2), PENCIL), jbarons.box(-1, 1)
        )
    ),
    "from_barrier": alone(
        lambda: jbarons.from_barrier(lambda x: -jnp.log(1 - x @ x), np.zeros(3), nu=1)
    ),
    "cut_matrix": alone(
        lambda: jbarons.intersect(
            jbarons.spectral_ball((3, 2), 0.8), jbarons.polytope([np.ones(6)], [0.1])
        )
    ),
}
EVERY = FORMS | MATRICES | FURTHER
OPTIMIZERS = {
    "barons": jbarons.barons,
    "constrain": lambda sets: jbarons.constrain(optax.adam(0.02), sets),
}


def target(x):
    return jnp.sin(jnp.arange(x.size) + 1.0).reshape(x.shape)


@functools.partial(jax.jit, static_argnums=0)
def advance(opt, run):
    """Plays `ROUNDS` more rounds of a noisy pull towards `target`."""

    def step(run, _):
        t = jbarons.diagnostics(run["state"]).rounds

        def gradient(x):
            return x - target(x) - 0.3 * jnp.cos(t * (jnp.arange(x.size) + 1)).reshape(x.shape)

        grads = jax.tree.map(gradient, run["params"])
        updates, state = opt.update(grads, run["state"], run["params"])
        params = optax.apply_updates(run["params"], updates)
        return {"params": params, "state": state}, params

    return jax.lax.scan(step, run, length=ROUNDS)


if __name__ == "__main__":
    stored = {}
    for form, make in EVERY.items():
        sets, params = make()
        for name, optimizer in OPTIMIZERS.items():
            opt = optimizer(sets)
            run = advance(opt, {"params": params, "state": opt.init(params)})[0]
            stored[f"{form} {name}"] = {"run": run, "later": advance(opt, run)[0]["params"]}
    Path(sys.argv[1]).write_bytes(flax.serialization.to_bytes(stored))
