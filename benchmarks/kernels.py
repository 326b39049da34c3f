"""Counts what a compiled round runs. On a GPU each kernel is a launch, and each branch a wait."""

import re
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import jbarons
from benchmarks import report
from benchmarks.timing import unit_rows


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


def table() -> None:
    """Prints the counts for a dense polytope, a tree of five, and a box."""
    dense = jbarons.polytope(unit_rows(500, 100), np.ones(500))
    report.header("What every round of barons runs", "set", *Kernels._fields)
    for name, domain in [
        ("a dense polytope", dense),
        ("a tree of five", [dense] * 5),
        ("a box", jbarons.box(0, np.ones(100))),
    ]:
        params = [dense.center] * 5 if isinstance(domain, list) else dense.center
        report.row([name, *count(compiled_round(jbarons.barons(domain), params))])
