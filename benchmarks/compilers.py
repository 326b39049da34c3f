"""Compiles the library with an accelerator's own compiler, for chips that are not there.

    .ci/compile gpu|tpu [--only a,b]    checks that each kind of set, and the runner, compile
    .ci/compile gpu|tpu --counts        prints what the compiler makes of a round

Start it only through .ci/compile, which cuts off the network. Nothing is run or timed.
"""

import argparse
import functools
import re
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

if __name__ == "__main__" and any(name != "lo" for _, name in socket.if_nameindex()):
    sys.exit("The compilers must not reach a network: start this with .ci/compile")

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy import sparse

import jbarons
from benchmarks import report, transformer
from jbarons import experiments
from jbarons._cli.names import SETS
from jbarons._cli.workloads import OPTIMIZERS, WORKLOADS
from jbarons._compat import enable_x64
from jbarons.experiments import _devices
from jbarons.experiments._runner import play

_H100 = Path(__file__).parents[1] / ".ci" / "h100.txtpb"
_MOST_WAITS = 3  # For a round over many seeds: its loop, and the loop's two branches.
# Instructions that move no data and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "call"}

Factory = Callable[[Any], optax.GradientTransformation]


@functools.cache
def chips() -> list:
    if sys.argv[1] == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    config = _H100.read_text()
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=config, topology="1x1x1"
    ).devices


def described(tree: Any, mesh: Mesh, *axes: str) -> Any:
    """The shapes of a tree's arrays, as if they were on the mesh."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    shapes = jax.eval_shape(lambda own: own, tree)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes)


def compile_round(make: Factory, domain: Any, params: Any) -> Any:
    """One update and its application on one chip, with the set as an argument."""

    def step(domain: Any, params: Any, state: Any, grads: Any) -> tuple:
        updates, state = make(domain).update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = jax.eval_shape(make(domain).init, params)
    arguments = described((domain, params, state, params), Mesh(chips()[:1], ("chip",)))
    return jax.jit(step, donate_argnums=(1, 2)).lower(*arguments).compile()


def compile_seeds(make: Factory, domain: Any, seeds: int) -> Any:
    """One update and its application for each of many seeds, which are split over the chips."""

    def step(domain: Any, params: Any, state: Any, grads: Any) -> tuple:
        updates, state = make(domain).update(grads, state, params)
        return optax.apply_updates(params, updates), state

    mesh, params = Mesh(chips(), ("seed",)), jnp.stack([domain.center] * seeds)
    state = jax.eval_shape(jax.vmap(make(domain).init), params)
    arguments = described(domain, mesh), *described((params, state, params), mesh, "seed")
    batched = jax.jit(jax.vmap(step, (None, 0, 0, 0)), donate_argnums=(1, 2))
    return batched.lower(*arguments).compile()


def many_seeds(x64: bool) -> None:
    with enable_x64(x64):
        text = compile_seeds(jbarons.barons, polytope(), 32).as_text()
    if sys.argv[1] == "gpu" and not x64 and (waits := launches(text)[2]) > _MOST_WAITS:
        raise NotImplementedError(f"A round over many seeds has {waits} loops and branches")


def adam(domain: Any) -> optax.GradientTransformation:
    return jbarons.constrain(optax.adam(0.01), domain)


def polytope(barrier: str = "log") -> jbarons.Domain:
    return experiments.stochastic_linear(8, barrier=barrier).domain


def plan() -> jbarons.Domain:
    identity = sparse.eye_array(300)
    balance = sparse.hstack([identity, sparse.eye_array(300, k=-1) - identity])
    return jbarons.polytope(A_eq=balance, b_eq=np.ones(300), bounds=(0, 3))


def closed_forms() -> list:
    box, ball = jbarons.box(0, np.ones(9)), jbarons.ball(9)
    return [box, ball, jbarons.simplex(9), jbarons.l1_ball(9)]


def matrices() -> list:
    definite = jbarons.positive_definite(8, upper=2.0)
    slices = jbarons.correlation_matrices(8), jbarons.spectraplex(8)
    return [jbarons.spectral_ball((16, 8)), definite, *slices]


def low_rank() -> list:
    return [jbarons.intersect(jbarons.ball(200), jbarons.box(0, np.ones(200)))]


def cones() -> list:
    cone = jbarons.second_order_cone(np.eye(3), np.zeros(3), np.zeros(3), 1.0)
    inequality = jbarons.linear_matrix_inequality(np.eye(2), np.eye(3)[:, [[0, 1], [1, 2]]] * 1.0)
    own = jbarons.from_barrier(lambda x: -jnp.log(1 - x @ x), np.zeros(3), nu=1)
    return [jbarons.intersect(cone, inequality, own, jbarons.ellipsoid(np.eye(3)))]


def sets(make: Factory, build: Callable[[], list], x64: bool = False) -> None:
    with enable_x64(x64):
        domains = build()
        compile_round(make, domains, [domain.center for domain in domains])


def training() -> None:
    """A transformer's training step, with the batch split over the chips."""
    loss, params = transformer.model(layers=2, width=64)
    opt, mesh = transformer.optimizers(params, 1e-3)["constrain(AdamW)"], Mesh(chips(), ("batch",))
    carry = described((params, jax.eval_shape(opt.init, params)), mesh)
    text = described(transformer.batches(1, 16, 0)[0], mesh, "batch")
    transformer.training_step(loss, opt).lower(*carry, text).compile()


def runner() -> None:
    """The runner's own program, with 32 seeds split over the chips."""
    game = play.Game(experiments.stochastic_linear(8), jbarons.barons, 100, 10)
    mesh, lanes = _devices.make_mesh(chips(), 32), play.Lane(np.arange(32, dtype=np.uint32), {})
    players = jax.eval_shape(jax.vmap(functools.partial(play.start, game)), lanes)
    step = _devices.map_lanes(mesh, functools.partial(play.advance, game), 2)
    bounds = described((np.int32(0), np.int32(0)), mesh)
    with jax.default_matmul_precision("highest"):
        jax.jit(step).lower(described((lanes, players), mesh, "lanes"), *bounds).compile()


# A set's solver is the same under both optimizers, so most kinds are compiled with one of them.
CHECKS: dict[str, Callable[[], None]] = {
    "closed-barons": lambda: sets(jbarons.barons, closed_forms),
    "closed-constrain": lambda: sets(adam, closed_forms),
    "dense": lambda: sets(adam, lambda: [polytope()]),
    "lee-sidford": lambda: sets(adam, lambda: [polytope("lee_sidford")]),
    "low-rank": lambda: sets(adam, low_rank),
    "sparse": lambda: sets(jbarons.barons, lambda: [plan()]),
    "monotone": lambda: sets(adam, lambda: [jbarons.monotone((4, 4), 0, 1)]),
    "cones": lambda: sets(adam, cones),
    "matrices-barons": lambda: sets(jbarons.barons, matrices),
    "matrices-constrain": lambda: sets(adam, matrices),
    "float64": lambda: sets(jbarons.barons, lambda: [polytope()], x64=True),
    "sparse-float64": lambda: sets(adam, lambda: [plan()], x64=True),
    "seeds": lambda: many_seeds(False),
    "seeds-float64": lambda: many_seeds(True),
    "transformer": training,
    "runner": runner,
}
_ON_REQUEST = {"sparse-float64"}  # It takes minutes.


def launches(program: str) -> tuple[int, int, int]:
    """The kernels, the copies, and the loops and branches of a whole program, each counted once."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\{\n((?:  .*\n)*)\}", program, re.MULTILINE))

    def walk(name: str) -> list[str]:
        found = []
        for line in bodies[name].splitlines():
            operation = re.findall(r" = .*? ([a-z][\w-]*)\(", line)[0]
            if operation == "fusion" and re.match(r"\s*(ROOT )?%(wrapped_)?copy", line):
                operation = "copy"
            found.append(operation)
            if operation in ("while", "conditional", "call"):
                called = re.findall(r"%[\w.-]+", line.partition(f" {operation}(")[2])
                found += [inner for name in called if name in bodies for inner in walk(name)]
        return found

    found = [name for name in walk("ENTRY") if name not in _FREE and not name.endswith("-done")]
    copies = found.count("copy") + found.count("copy-start")
    waits = found.count("while") + found.count("conditional")
    return len(found) - copies - waits, copies, waits


def counts(names: list[str]) -> None:
    """Prints the counts for each job of ``jbarons speed``."""
    columns = "set", "method", "kernels", "copies", "loops and branches"
    report.header(
        f"One round, rare paths included, compiled for {chips()[0].device_kind}", *columns
    )
    for name in names:
        if name == "seeds":
            for dim in 20, 100:
                domain = experiments.stochastic_linear(dim).domain
                found = launches(compile_seeds(jbarons.barons, domain, 1024).as_text())
                report.row([f"1024 seeds, d = {dim}", "`barons`", *found])
            continue
        workload = WORKLOADS[name](False)
        for method in OPTIMIZERS:
            if method == "projection" and "host" in workload.projection:
                continue
            make = functools.partial(workload.optimizer, method)
            found = launches(compile_round(make, workload.domain, workload.start).as_text())
            title = f"Adam and {workload.projection}" if method == "projection" else f"`{method}`"
            report.row([workload.title, title, *found])


def main() -> int:
    """The exit status is 1 if a program does not compile."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("chip", choices=("gpu", "tpu"))
    parser.add_argument("--counts", action="store_true", help="print the compiler's figures")
    parser.add_argument("--only", help="some of the checks, or of the sets to count")
    args = parser.parse_args()
    usual = [name for name in (SETS if args.counts else CHECKS) if name not in _ON_REQUEST]
    names = args.only.split(",") if args.only else usual
    if args.counts:
        counts(names)
        return 0
    failed = False
    for name in names:
        print(name, end=": ", flush=True)
        began = time.process_time()
        try:
            CHECKS[name]()
            print(f"compiled in {time.process_time() - began:.0f} CPU seconds")
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            print(f"FAILED: {error}")
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
