"""The sets that ``jbarons speed`` times, each with the projection that one would use instead."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

import jbarons
from jbarons import Domain, baselines
from jbarons.experiments._problems.linear import bounded_polytope, random_facets


class Workload(NamedTuple):
    """A set, parameters inside it, and a rival.

    Attributes:
        rate: Adam's step size, at which a few dozen steps reach the boundary.
        descend: Takes a step against its input and projects the result.
    """

    title: str
    domain: Domain
    start: jax.Array
    rate: float
    projection: str
    descend: optax.GradientTransformation

    def optimizer(self, name: str, domain: Domain) -> optax.GradientTransformation:
        """One of `OPTIMIZERS`. `domain` is the workload's own, or a traced copy."""
        if name == "barons":
            return jbarons.barons(domain)
        if name == "constrain":
            return jbarons.constrain(optax.adam(self.rate), domain)
        return optax.chain(optax.scale_by_adam(), optax.scale(self.rate), self.descend)


OPTIMIZERS = ("projection", "constrain", "barons")


def _descent(project: Callable[[jax.Array], jax.Array]) -> optax.GradientTransformation:
    return optax.stateless(lambda step, x: project(x - step) - x)


def _box(small: bool) -> Workload:
    size, clip = 10**4 if small else 10**6, _descent(lambda y: jnp.clip(y, -1, 1))
    return Workload(f"box, {size:,}", jbarons.box(-1, 1), jnp.zeros(size), 0.03, "clip", clip)


def _simplex(small: bool) -> Workload:
    size, sort = 100 if small else 10**4, _descent(optax.projections.projection_simplex)
    domain = jbarons.simplex(size)
    return Workload(f"simplex, {size:,}", domain, domain.center, 0.03 / size, "sort", sort)


def _rows(small: bool) -> Workload:
    n = 64 if small else 1024
    domain = jbarons.per_row(jbarons.ball(n))
    rescale = _descent(lambda y: y / jnp.maximum(jnp.linalg.norm(y, axis=1, keepdims=True), 1))
    start, title = jnp.zeros((n, n)), f"a ball for each row, {n} × {n}"
    return Workload(title, domain, start, 0.03 / n**0.5, "rescale", rescale)


def _spectral(small: bool) -> Workload:
    def clip(y: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            squares, vectors = jnp.linalg.eigh(y.T @ y)
            return y @ ((vectors * jax.lax.rsqrt(jnp.maximum(squares, 1))) @ vectors.T)

    n = 32 if small else 256
    domain = jbarons.spectral_ball((n, n))
    title = f"spectral ball, {n} × {n}"
    return Workload(title, domain, domain.center, 0.03 / n**0.5, "eigh", _descent(clip))


def _dense(small: bool) -> Workload:
    dim = 20 if small else 100
    domain = bounded_polytope(random_facets(dim, None), "log")
    rival = baselines.projected_ogd(domain, 1.0, solver="qpax")
    return Workload(
        f"dense polytope, {5 * dim} × {dim}", domain, domain.center, 0.02, "qpax", rival
    )


def _sparse(small: bool) -> Workload:
    periods = 250 if small else 2500  # What is made in one meets its demand, or goes into stock.
    identity = sparse.eye_array(periods)
    balance = sparse.hstack([identity, sparse.eye_array(periods, k=-1) - identity])
    domain = jbarons.polytope(A_eq=balance, b_eq=np.ones(periods), bounds=(0, 3))
    rival = baselines.projected_ogd(domain, 1.0, solver="osqp")
    title = f"sparse polytope, {periods} × {2 * periods}"
    return Workload(title, domain, domain.center, 0.03, "OSQP on the host", rival)


WORKLOADS: dict[str, Callable[[bool], Workload]] = {
    "box": _box,
    "simplex": _simplex,
    "rows": _rows,
    "spectral": _spectral,
    "dense": _dense,
    "sparse": _sparse,
}
