"""Loops and problems that many tests share."""

import functools
import inspect
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from benchmarks.timing import drifting as drifting
from benchmarks.timing import unit_rows as unit_rows


def play(opt, start, gradient, rounds):
    """The points that `apply_updates` produces, and the last state. gradient(x, t) is traced."""

    def step(carry, t):
        params, state = carry
        updates, state = opt.update(gradient(params, t), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), points = jax.lax.scan(step, (start, opt.init(start)), jnp.arange(rounds))
    return points, state


@jax.jit
def follow(domain, start, gradients, **options):
    """`barons` on a given sequence of gradients. Like problems share one compilation."""
    opt = jbarons.barons(domain, **options)
    return play(opt, start, lambda _, t: gradients[t], len(gradients))


def optimised(fn, **more):
    """`fn` as users get it compiled, whatever flags conftest.py has set."""
    options = {"xla_backend_optimization_level": 3}
    if "fusion_emitters" in os.environ.get("XLA_FLAGS", ""):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(fn, compiler_options=options, **more)


def seeded(count, **choices):
    """Runs a test on so many draws of a `seed` and of the choices, the same ones every time."""

    def decorate(test):
        @functools.wraps(test)
        def run(**given):
            rng = np.random.default_rng(list(repr(given).encode()))
            for _ in range(count):
                case = {name: own[rng.integers(len(own))] for name, own in choices.items()}
                case["seed"] = int(rng.integers(2**31))
                print(case)  # Shown if it fails.
                test(**given, **case)

        names = inspect.signature(test).parameters
        kept = [own for name, own in names.items() if name not in {*choices, "seed"}]
        run.__signature__ = inspect.Signature(kept)
        return run

    return decorate


def slow_except(names, quick):
    """The names as a test's parameters, all marked slow but the quick ones."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def repeat(gradient, rounds, dtype=float):
    gradient = jnp.asarray(gradient, dtype)
    return jnp.broadcast_to(gradient, (rounds, *gradient.shape))


def wide(array):
    return np.asarray(array, np.float64)


def total_loss(start, points, gradients):
    """The linear loss of a run, in which each point is played before its gradient is seen."""
    played = np.concatenate([wide(start)[None], wide(points)[:-1]])
    return np.sum(played * wide(gradients))


def status(state):
    return jbarons.Status(int(jbarons.diagnostics(state).status))
