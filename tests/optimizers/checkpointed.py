"""A run whose state holds every kind of layout. As a script, it resumes a saved one.

python -m tests.optimizers.checkpointed FOLDER
"""

import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jbarons

ROWS = np.vstack([np.eye(3), -np.eye(3), [[1, 1, 0], [0, -1, 2]]])
SETS = {
    "dense": jbarons.polytope(ROWS[6:], [1, 1], [[1, 1, 1]], [0.2], (-1, 1)),
    "rows": jbarons.per_row(jbarons.simplex(3)),
    "paper": jbarons.box(-1, 1),
}
MORE_SETS = SETS | {
    "lewis": jbarons.polytope(ROWS, np.ones(8), barrier="lee_sidford"),
    "matrix": jbarons.spectraplex(2),
    "graph": jbarons.doubly_stochastic(2),
    "round": jbarons.ball(3),
}


def setting(sets):
    """The optimizer, and its parameters and state at the start."""
    labels = {name: "paper" if name == "paper" else "barons" for name in sets}
    parts = {"barons": jbarons.barons(sets), "paper": jbarons.algorithm1(sets, 0.05)}
    opt = optax.partition(parts, labels)
    params = {name: domain.center for name, domain in sets.items()}
    params |= {"rows": jnp.eye(2, 3), "paper": jnp.zeros(2, jnp.bfloat16)}
    return opt, {"params": params, "state": opt.init(params)}


def chained():
    """As `setting` and its sets, for the remaining forms: each inside a chain, and in a list."""
    ring = np.array([(i, (i + hop) % 12) for i in range(12) for hop in (1, 5)])
    flows = jbarons.flows(ring, np.eye(12)[0] - np.eye(12)[7], 1.0)
    budgets = jbarons.polytope([np.arange(12) % 2], [0.4], [np.ones(12)], [1], (0, 0.5))
    sets = {"barons": [flows, budgets], "paper": [flows, SETS["dense"]]}
    parts = {
        "barons": optax.chain(optax.trace(0.1), jbarons.barons(sets, forgetting=0.01)),
        "paper": optax.chain(optax.clip(9.0), jbarons.algorithm1(sets, 0.02, radius=3.0)),
    }
    opt = optax.partition(parts, {label: label for label in sets})
    params = {label: [domain.center for domain in sets[label]] for label in sets}
    return opt, {"params": params, "state": opt.init(params)}, sets


def wrapped():
    """As `setting`, for all three optimizers."""
    sets = SETS | {"adam": SETS["dense"]}
    labels = {"dense": "barons", "rows": "barons", "paper": "paper", "adam": "adam"}
    parts = {
        "barons": jbarons.barons(sets),
        "paper": jbarons.algorithm1(sets, 0.05),
        "adam": jbarons.constrain(optax.adam(0.01), sets),
    }
    opt = optax.partition(parts, labels)
    params = {name: domain.center for name, domain in sets.items()}
    params |= {"rows": jnp.eye(2, 3), "paper": jnp.zeros(2, jnp.bfloat16)}
    return opt, {"params": params, "state": opt.init(params)}


def stepper(opt):
    """A function that plays some rounds on from a saved run."""

    @jax.jit
    def step(run):
        t = jbarons.diagnostics(run["state"]).rounds

        def gradient(x):
            target = jnp.sin(jnp.arange(x.size) + 1.0) + 0.3 * jnp.cos(t * (jnp.arange(x.size) + 1))
            return x - target.reshape(x.shape).astype(x.dtype)

        grads = jax.tree.map(gradient, run["params"])
        updates, state = opt.update(grads, run["state"], run["params"])
        return {"params": optax.apply_updates(run["params"], updates), "state": state}

    def advance(run, rounds):
        for _ in range(rounds):
            run = step(run)
        return run

    return advance


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    opt, blank = wrapped()
    advance = stepper(opt)
    restored = {
        "flax": flax.serialization.from_bytes(blank, (folder / "flax").read_bytes()),
        "orbax": ocp.StandardCheckpointer().restore(folder / "orbax", blank),
    }
    for name, run in restored.items():
        end = advance(jax.device_get(run), 40)
        (folder / f"{name}_end").write_bytes(flax.serialization.to_bytes(end))
