"""Counts what a compiled round launches. On a GPU each kernel is a launch, and each branch a wait."""

import re
from typing import Any, NamedTuple

import jax
import optax


class Kernels(NamedTuple):
    """On the path that every round takes: `cond`s and `while`s, fusions, and other products."""

    branches: int
    fusions: int
    products: int


def compiled_round(opt: optax.GradientTransformation, params: Any) -> str:
    """XLA's optimised program for one update and its application."""

    def step(params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = jax.eval_shape(opt.init, params)
    return jax.jit(step).lower(params, state, params).compile().as_text() or ""


def count(program: str) -> Kernels:
    """Counts the entry computation and what it calls, without entering a branch."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\{\n((?:  .*\n)*)\}", program, re.MULTILINE))

    def operations(name: str) -> list[str]:
        called = re.findall(r" call\(.*to_apply=(%[\w.-]+)", bodies[name])
        own = re.findall(r" (fusion|conditional|while|dot)\(", bodies[name])
        return own + [operation for inner in called for operation in operations(inner)]

    found = operations("ENTRY").count
    return Kernels(found("conditional") + found("while"), found("fusion"), found("dot"))
