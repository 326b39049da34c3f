"""Monotone curves and lattices, against isotonic regression and HiGHS."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jbarons
from jbarons._barriers.sparse.tall import Tall
from tests.support import follow, play, repeat, wide


@pytest.mark.parametrize(
    ("shape", "bounds"),
    [
        ((1, 1, 1), (None, 5)),
        ((3, 2, 4), (0, 1)),
        ((3, 2, 4), (-2, None)),
        ((8, 8, 8), (None, None)),
    ],
)
def test_it_holds_the_arrays_that_are_ordered_and_within_bounds(shape, bounds):
    domain = jbarons.monotone(shape, *bounds, directions=(1, -1, 1 if shape[0] > 3 else 0))
    center = wide(domain.center)
    assert domain.contains(center) and domain.bounded == (None not in bounds)
    steps = [np.diff(center, axis=0), -np.diff(center, axis=1), np.diff(center)]
    steps = np.concatenate([step.ravel() for step in steps[: 3 if shape[0] > 3 else 2]])
    np.testing.assert_allclose(domain.slack(center), steps, atol=1e-6)
    assert np.all(steps > 0) and bool(domain.contains(center[::-1])) == (shape[0] == 1)
    for bound, nearest in zip(bounds, (center.min(), center.max()), strict=True):
        if bound is not None:
            assert not domain.contains(center + 1.01 * (bound - nearest))


def test_bad_arguments_are_named():
    for arguments, words in (
        ({"directions": (1, 1, 1)}, "each of the 2 axes"),
        ({"directions": 2}, "1, -1 or 0"),
        ({"lower": 1, "upper": 1}, "must be the less"),
        ({"lower": [0, 1]}, "intersect a box"),
    ):
        with pytest.raises(ValueError, match=words):
            jbarons.monotone((2, 2), **arguments)


@pytest.mark.slow
def test_a_chain_arrives_at_the_isotonic_regression():
    y = np.linspace(-0.2, 1.2, 2000) + 0.1 * np.random.default_rng(0).normal(size=2000)
    domain = jbarons.monotone(len(y), 0, 1)
    opt = jbarons.constrain(optax.sgd(optax.cosine_decay_schedule(0.5, 200)), domain)
    points = play(opt, domain.center, lambda x, _: x - jnp.asarray(y), 200)[0]
    best = optimize.isotonic_regression(y).x.clip(0, 1)
    assert np.all(np.diff(points) > 0) and np.mean((points[-1] - best) ** 2) < 3e-3**2


@pytest.mark.slow
def test_a_lattice_arrives_at_the_best_vertex():
    shape = (4,) * 4 + (2,)
    domain, cost = jbarons.monotone(shape, 0, 1), np.random.default_rng(0).normal(size=shape)
    assert isinstance(domain._barrier.form, Tall)
    units = np.eye(cost.size).reshape(*shape, -1)
    rows = np.vstack([-np.diff(units, axis=axis).reshape(-1, cost.size) for axis in range(5)])
    best = optimize.linprog(cost.ravel(), rows, np.zeros(len(rows)), bounds=(0, 1)).fun
    points = follow(domain, domain.center, repeat(cost, 200))[0]
    gaps = [np.sum(cost * wide(x)) - best for x in (domain.center, points[-1])]
    assert domain.contains(points).all() and 0 < gaps[1] < 2e-2 * gaps[0]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [10**5, (4,) * 6])
def test_the_largest_are_sparse(shape):
    domain = jbarons.monotone(shape, 0, 1)
    assert domain.contains(domain.center) and domain.dim == np.prod(shape)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(domain)) < 4e7


@pytest.mark.parametrize("shape", [(100,) * 3, (10,) * 7, (3000, 3000), 9 * 10**7])
def test_a_lattice_past_the_limit_is_refused_before_its_rows_are_made(shape):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the size limit"):
            jbarons.monotone(shape)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()
