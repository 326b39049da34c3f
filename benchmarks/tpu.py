"""Compiles the library with the TPU's own compiler, for chips that are not there.

    .ci/tpu [--only a,b]    checks that each kind of set, a transformer and the runner compile
    .ci/tpu --counts        prints what the compiler makes of a round, beside a projection

Start it only through .ci/tpu, which cuts off the network. Nothing is run or timed.
"""

import argparse
import functools
import re
import socket
import sys
import time
from collections.abc import Callable
from typing import Any

if __name__ == "__main__" and any(name != "lo" for _, name in socket.if_nameindex()):
    sys.exit("libtpu must not reach a network: start this with .ci/tpu")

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
from jbarons._cli.workloads import OPTIMIZERS, WORKLOADS
from jbarons._compat import enable_x64
from jbarons.experiments import _devices
from jbarons.experiments._runner import play

_TOPOLOGY = "v5e:2x2"
# Instructions that move no data and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}

Factory = Callable[[Any], optax.GradientTransformation]


@functools.cache
def chips() -> list:
    return topologies.get_topology_desc(_TOPOLOGY, "tpu").devices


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
    """A transformer's training step, with the batch split over the four chips."""
    loss, params = transformer.model(layers=2, width=64)
    opt, mesh = transformer.optimizers(params, 1e-3)["constrain(AdamW)"], Mesh(chips(), ("batch",))
    carry = described((params, jax.eval_shape(opt.init, params)), mesh)
    text = described(transformer.batches(1, 16, 0)[0], mesh, "batch")
    transformer.training_step(loss, opt).lower(*carry, text).compile()


def runner() -> None:
    """The runner's own program, with eight seeds on each of four chips."""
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
    "transformer": training,
    "runner": runner,
}
_ON_REQUEST = {"sparse-float64"}  # It takes minutes.


def instructions(program: str) -> tuple[list[str], list[str]]:
    """The operations that every round launches, and those inside them. No branch is entered."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\{\n((?:  .*\n)*)\}", program, re.MULTILINE))

    def walk(name: str, through: str) -> list[str]:
        own = re.findall(r"^  (?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(", bodies[name], re.MULTILINE)
        inner = re.findall(rf" (?:{through})\(.*(?:to_apply|calls)=(%[\w.-]+)", bodies[name])
        return own + [operation for called in inner for operation in walk(called, through)]

    launched = [name for name in walk("ENTRY", "call") if name not in _FREE]
    return [name for name in launched if not name.endswith("-done")], walk("ENTRY", "call|fusion")


def counts(names: list[str]) -> None:
    """Prints the compiler's figures for each set of ``jbarons speed``."""
    columns = "operations", "branches", "scatters", "scatters in all", "MB accessed", "code, MB"
    report.header(f"One round, compiled for {_TOPOLOGY}", "set", "method", *columns)
    for workload in (WORKLOADS[name](False) for name in names):
        for method in OPTIMIZERS:
            if method == "projection" and "host" in workload.projection:
                continue
            make = functools.partial(workload.optimizer, method)
            compiled = compile_round(make, workload.domain, workload.start)
            launched, within = instructions(text := compiled.as_text())
            title = f"Adam and {workload.projection}" if method == "projection" else f"`{method}`"
            branches = launched.count("conditional") + launched.count("while")
            scatters = within.count("scatter"), text.count(" scatter(")
            accessed = compiled.cost_analysis()["bytes accessed"] / 1e6
            code = compiled.memory_analysis().generated_code_size_in_bytes / 1e6
            report.row([workload.title, title, len(launched), branches, *scatters, accessed, code])


def main() -> int:
    """The exit status is 1 if a program does not compile."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--counts", action="store_true", help="print the compiler's figures")
    parser.add_argument("--only", help="some of the checks, or of the sets to count")
    args = parser.parse_args()
    usual = [name for name in (WORKLOADS if args.counts else CHECKS) if name not in _ON_REQUEST]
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
