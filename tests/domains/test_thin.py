"""Set-up keeps the set as it was stated, however thin it is. HiGHS is the reference."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jbarons
from jbarons._compat import enable_x64
from jbarons._sets.linear import linear_part
from jbarons._setup import interior
from jbarons.readers import read_program
from tests.support import follow, play, repeat, wide


class Disguised(NamedTuple):
    """A polytope in units where all its numbers are near 1, and as stated, with x = sizes·z."""

    plain: tuple
    stated: tuple
    sizes: np.ndarray


def disguised(seed, size=12, decades=12):
    """Rows bound each variable, while its stated upper bound is loose and hides its size."""
    rng = np.random.default_rng(seed)

    def rows(count):
        columns = np.argsort(rng.random((count, size)))[:, :3]
        matrix = np.zeros((count, size))
        np.put_along_axis(matrix, columns, rng.choice([-2.0, -1, 1, 2, 3], (count, 3)), axis=1)
        return matrix

    loose, flat = rows(size // 2), rows(2 * (seed % 2))
    point, A_eq = rng.integers(1, 4, size) * (rng.random(size) > 0.15), rows(size // 3)
    # The flat rows and minus their sum can only hold with equality.
    A_ub = np.vstack([loose, np.ones(size), flat, -flat.sum(axis=0)])
    b_ub = A_ub @ point + (np.arange(len(A_ub)) <= len(loose))
    sizes = 2.0 ** np.round(-3.32 * decades * rng.random(size) * (rng.random(size) < 0.5))
    up, across = (2.0 ** rng.integers(-20, 20, (len(A), 1)) for A in (A_ub, A_eq))
    blocks = up * A_ub / sizes, up[:, 0] * b_ub, across * A_eq / sizes, across * A_eq @ point
    return Disguised((A_ub, b_ub, A_eq, A_eq @ point, (0, None)), (*blocks, (0, 1e4)), sizes)


def cascade(seed, size=12, decades=12):
    """A few inputs have tight bounds, and each other variable is a sum of two before it.

    All sides are 0, so only those bounds tell how small the variables are.
    """
    rng, inputs = np.random.default_rng(seed), size // 3
    A_eq = -np.eye(size)[inputs:]
    for i, row in enumerate(A_eq):
        row[rng.choice(inputs + i, 2, replace=False)] = rng.choice([-0.25, 0.5, 0.5, 0.75], 2)
    sizes = 2.0 ** np.round(-3.32 * decades * rng.random(size) * (rng.random(size) < 0.5))
    zeros, capped = np.zeros(len(A_eq)), np.arange(size) < inputs
    lower = np.where(capped | (rng.random(size) < 0.7), 0, -1e4)
    upper, none = np.where(capped, 1, 1e4), (np.zeros((0, size)), np.zeros(0))
    bounds = np.c_[lower, np.where(capped, sizes, upper)]
    plain = *none, A_eq, zeros, np.c_[lower, upper]
    return Disguised(plain, (*none, A_eq / sizes, zeros, bounds), sizes)


def kept_set(domain, sizes):
    """The set that the domain holds, in the plain units."""
    A_ub, b_ub, A_eq, b_eq, lower, upper = linear_part(domain)
    blocks = []
    for A, b in (A_ub, b_ub), (A_eq, b_eq):
        A = A.toarray() * sizes
        lengths = np.abs(A).max(axis=1, initial=0)
        blocks += [A / lengths[:, None], b / lengths]
    return *blocks, (np.c_[lower, upper] / sizes[:, None]).clip(-1e4, 1e4)


@pytest.mark.parametrize(
    ("seed", "size"), [*((seed, 12) for seed in range(12)), (0, 600), (1, 600)]
)
@pytest.mark.parametrize("family", [disguised, cascade])
def test_a_badly_scaled_polytope_keeps_its_optima(family, seed, size):
    plain, stated, sizes = family(seed, size)
    domain = jbarons.polytope(*stated)
    kept = kept_set(domain, sizes)
    for cost in np.random.default_rng(seed).normal(size=(3, size)):
        ours, best = (optimize.linprog(cost, *system).fun for system in (kept, plain))
        assert ours == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 102))
def test_a_run_on_a_badly_scaled_polytope_arrives(seed):
    plain, stated, sizes = disguised(seed)
    domain, cost = jbarons.polytope(*stated), np.random.default_rng(seed).normal(size=len(sizes))
    with enable_x64(True):
        start = domain.center
        end = follow(domain, start, repeat(cost / sizes, 1000))[0][-1]
    gaps = wide([start, end]) / sizes @ cost - optimize.linprog(cost, *plain).fun
    assert -1e-6 < gaps[1] < 5e-3 * gaps[0]


def trickle():
    """u = 10g + t, t = s and s = 1e-7·g with u ≤ 1e-3, beside a = b. The order is g, u, t, s."""
    A_eq = [[10, -1, 1, 0, 0, 0], [0, 0, 1, -1, 0, 0], [1e-7, 0, 0, -1, 0, 0], [0, 0, 0, 0, 1, -1]]
    bounds = [(0, 1000), (0, 1e-3), *[(0, 1000)] * 4]
    return jbarons.polytope(A_eq=A_eq, b_eq=np.zeros(4), bounds=bounds)


def test_a_thin_direction_is_not_an_equality():
    domain = trickle()
    with enable_x64(True):
        points = follow(domain, domain.center, repeat(-np.eye(6)[0], 1000))[0]
    assert domain.dim == 2 and domain.contains(points).all()
    assert 0.99e-4 < wide(points)[-1, 0] < 1e-4


def starved(data):
    """E. coli's metabolism, with a tenth of its nutrients and no demand for upkeep."""
    cost, *rows, bounds, _ = read_program(data / "sparse" / "iJO1366.mps.gz")
    lower = bounds[:, 0]
    lower = np.where(lower > -100, np.minimum(lower, 0) / 10, lower)
    return cost, jbarons.polytope(*rows, np.c_[lower, bounds[:, 1]])


@pytest.mark.slow
def test_a_starved_cell_can_still_grow(data):
    cost, domain = starved(data)
    with enable_x64(True):
        points = follow(domain, domain.center, repeat(cost, 100))[0]
    assert domain.dim == 582 and domain.contains(points[-1])
    assert -wide(points[-1]) @ cost == pytest.approx(0.0995437, rel=5e-3)


@pytest.mark.slow
def test_set_up_says_where_it_cannot_tell_thin_from_flat(data, monkeypatch):
    monkeypatch.setattr(interior, "_ZOOMS", 0)
    with pytest.warns(UserWarning, match=r"cannot tell.*lower bound of x\[\d+\]"):
        assert starved(data)[1].dim < 582


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["second_order", "definite"])
def test_a_cone_has_its_centre_near_its_tip(kind):
    if kind == "second_order":
        domain = jbarons.second_order_cone(np.eye(3)[:2], [0, 0], [0, 0, 1], 0)
    else:
        basis = [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]
        domain = jbarons.linear_matrix_inequality(np.zeros((2, 2)), basis)
    assert 0.5 < np.linalg.norm(domain.center) < 3
    # Its nearest points: (1.5, 0, 1.5), and the matrix diag(2, 0).
    target = jnp.array([2.0, 0, 1 if kind == "second_order" else -1])
    opt = jbarons.constrain(optax.adam(optax.cosine_decay_schedule(0.05, 400)), domain)
    end = play(opt, domain.center, lambda x, _: x - target, 400)[0][-1]
    np.testing.assert_allclose(end, [1.5, 0, 1.5] if target[2] > 0 else [2, 0, 0], atol=0.02)
