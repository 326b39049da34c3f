"""The sparse form, against dense algebra and HiGHS."""

import functools
import logging

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph

import jbarons
from benchmarks.peers import Constraints
from benchmarks.sparse_sets import Problem, grid, load, plan
from jbarons._barriers.sparse.cholesky import _invert_triangle
from jbarons._barriers.sparse.form import Sparse
from jbarons._barriers.sparse.rows import row_sums
from jbarons._compat import enable_x64
from jbarons._numerics.arrays import cast
from tests.support import follow, play, repeat, wide

PLAN, GRID = plan(60, 5), grid(12, 12)


def regression(rows=450, features=3):
    """Least absolute deviations: the weights' columns are dense, as in Netlib's fit2p."""
    rng, identity = np.random.default_rng(0), sparse.eye_array(rows)
    design = sparse.csr_array(rng.normal(size=(rows, features)))
    matrix = sparse.hstack([design, identity, -identity], "csr")
    lower = np.append(np.full(features, -5.0), np.zeros(2 * rows))
    none = sparse.csr_array((0, len(lower))), np.zeros(0)
    constraints = Constraints(*none, matrix, rng.normal(size=rows), lower, lower + 20)
    return Problem(constraints, (lower == 0) * 1.0)


def with_budget(problem):
    """One more row, which ties all the variables together."""
    A_ub, b_ub, *rest = problem.constraints
    row = np.ones((1, A_ub.shape[1]))
    constraints = Constraints(sparse.vstack([A_ub, row], "csr"), np.append(b_ub, row.size), *rest)
    return problem._replace(constraints=constraints)


PROBLEMS = {"plan": with_budget(PLAN), "grid": GRID, "dense_columns": regression()}
every_problem = pytest.mark.parametrize("name", PROBLEMS)


@functools.cache
def domain_of(name):
    domain = PROBLEMS[name].build()
    assert isinstance(domain._barrier.form, Sparse)
    return domain


def derivatives(constraints, x):
    """The log barrier's gradient and Hessian."""
    A, b, _, _, lower, upper = constraints
    rows = A.toarray() / (b - A @ x)[:, None]
    gradient = rows.sum(axis=0) + 1 / (upper - x) - 1 / (x - lower)
    return gradient, rows.T @ rows + np.diag((upper - x) ** -2 + (x - lower) ** -2)


def assert_inside(constraints, points, rounding):
    A_ub, b_ub, A_eq, b_eq, lower, upper = constraints
    points = wide(points)
    assert np.all((lower < points) & (points < upper)) and np.all(A_ub @ points.T < b_ub[:, None])
    terms = abs(A_eq) @ np.abs(points).max(axis=0) + np.abs(b_eq)
    assert np.all(np.abs(points @ A_eq.T - b_eq) <= rounding * terms)


@every_problem
def test_the_centre_minimises_the_barrier(name):
    constraints, domain = PROBLEMS[name].constraints, domain_of(name)
    x, null = domain._barrier.center, linalg.null_space(constraints.A_eq.toarray())
    assert (domain.dim, domain.bounded) == (null.shape[1], True)
    assert_inside(constraints, x[None], 1e-14)
    gradient, hessian = derivatives(constraints, x)
    assert gradient @ null @ np.linalg.solve(null.T @ hessian @ null, gradient @ null) < 1e-14


@every_problem
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solve_near_a_vertex_matches_dense_algebra(name, dtype):
    problem, barrier, rng = PROBLEMS[name], domain_of(name)._barrier, np.random.default_rng(0)
    x = wide((0.999 * problem.solve(problem.cost) + 0.001 * barrier.center).astype(dtype))
    stiffness, covector = 10 ** rng.uniform(-1, 2, x.size), rng.normal(size=x.size)

    @jax.jit
    def solve(barrier, x, stiffness, covector):
        landmark = barrier.landmark(barrier.evaluate(x, barrier.weights), stiffness)
        return barrier.unwhiten(landmark, barrier.whiten(landmark, covector))

    with enable_x64(dtype == np.float64):
        ours = wide(solve(*cast((barrier, x, stiffness, covector), dtype)))
    hessian = derivatives(problem.constraints, x)[1] + np.diag(stiffness**2)
    widths = np.diag(hessian) ** -0.5
    null = widths[:, None] * linalg.null_space(problem.constraints.A_eq.toarray() * widths)
    exact = null @ np.linalg.solve(null.T @ hessian @ null, covector @ null)
    error = np.sqrt((ours - exact) @ hessian @ (ours - exact) / (exact @ hessian @ exact))
    # The widths span 10⁴ or more. Normal equations in plain arithmetic would lose the square.
    assert error < 1e5 * np.finfo(dtype).eps


@pytest.mark.parametrize("size", [1, 201, 803])
def test_a_triangle_inverted_in_blocks_matches_lapack(size):
    lower = np.eye(size) + np.tril(np.random.default_rng(0).normal(size=(size, size))) / size / 2
    ours = jax.jit(_invert_triangle)(lower.astype(np.float32))
    np.testing.assert_allclose(ours, linalg.inv(lower), atol=1e-6)


@pytest.mark.parametrize("entries", [0, 9, 501])
def test_short_and_long_rows_sum_alike(entries):
    rng = np.random.default_rng(0)
    rows, terms = np.sort(rng.choice([0, 1, 3, 6], entries)), rng.integers(-9, 9, entries)
    ours = jax.jit(row_sums, static_argnums=2)(rows, terms.astype(np.float32), 8)
    np.testing.assert_array_equal(ours, np.bincount(rows, terms, 8))


@every_problem
def test_barons_reaches_the_optimum_of_highs_in_float32(name):
    problem, domain = PROBLEMS[name], domain_of(name)
    points = follow(domain, domain.center, repeat(problem.cost, 600))[0]
    assert_inside(problem.constraints, points, 1e-6)
    assert domain.contains(points).all()
    gaps = (wide([domain.center, points[-1]]) - problem.solve(problem.cost)) @ problem.cost
    assert 0 < gaps[1] < 5e-3 * gaps[0]


@pytest.mark.slow
def test_constrain_finds_a_projection_under_vmap():
    domain, rng = domain_of("grid"), np.random.default_rng(1)
    vertices = np.array([GRID.solve(rng.uniform(1, 2, GRID.cost.size)) for _ in range(2)])
    # A move along the outward normals of the tight bounds leaves the projection where it is.
    targets = vertices + rng.uniform(0, 1, vertices.shape) * (2 * vertices - 1)
    opt = jbarons.constrain(optax.adam(optax.cosine_decay_schedule(0.05, 300)), domain)
    run = jax.vmap(lambda target: play(opt, domain.center, lambda x, _: x - target, 300)[0])
    points = jax.jit(run)(jnp.asarray(targets))
    assert domain.contains(points).all()
    np.testing.assert_allclose(points[:, -1], vertices, atol=5e-3)


def test_a_round_lowers_for_accelerators_without_a_callback():
    domain = domain_of("dense_columns")
    opt, x = jbarons.barons(domain), domain.center
    # Export itself refuses a host callback.
    export = jax.export.export(jax.jit(opt.update), platforms=["cuda", "tpu"])
    text = export(x, opt.init(x), x).mlir_module()
    assert "stablehlo.scatter" in text and "xf64" not in text


def test_a_ball_joins_a_sparse_set_where_jax_has_no_cpu_backend(monkeypatch):
    devices = jax.local_devices()

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)
    domain = jbarons.intersect(domain_of("grid"), jbarons.ball(GRID.cost.size, 5.0))
    assert isinstance(domain._barrier.form, Sparse) and domain.contains(domain.center)
    x, null = domain._barrier.center, linalg.null_space(GRID.constraints.A_eq.toarray())
    gradient = derivatives(GRID.constraints, x)[0] + 2 * x / (25 - x @ x)
    np.testing.assert_allclose(gradient @ null, 0, atol=1e-7)


def test_dense_input_is_kept_sparse_and_stages_are_logged(caplog):
    A_ub, b_ub, A_eq, b_eq, *bounds = PLAN.constraints
    with caplog.at_level(logging.INFO, logger="jbarons"):
        domain = jbarons.polytope(A_ub.toarray(), b_ub, A_eq.toarray(), b_eq, np.transpose(bounds))
    assert [message.split(",")[0] for message in caplog.messages] == [
        "Presolving 600 variables and 360 rows",
        "Finding the interior",
        "Finding the centre",
        "Building the sparse form",
    ]
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(domain)) < A_eq.shape[0] * 600


def test_edges_on_no_path_or_cycle_are_fixed():
    edges = np.random.default_rng(0).integers(0, 600, (1100, 2))
    edges = edges[edges[:, 0] != edges[:, 1]]
    graph = sparse.csr_array((np.ones(len(edges)), edges.T), (600, 600))
    parts = csgraph.connected_components(graph, connection="strong")[1]
    usable = parts[edges[:, 0]] == parts[edges[:, 1]]
    domain = jbarons.flows(edges, np.zeros(600), 1.0)
    assert isinstance(domain._barrier.form, Sparse)
    np.testing.assert_array_equal(domain.center > 0, usable)
    assert domain.dim == usable.sum() - (600 - len(set(parts)))


def test_a_cut_that_cannot_carry_the_flow_is_found():
    supply = 2.001 * GRID.constraints.b_eq
    with pytest.raises(ValueError, match="empty"):
        jbarons.flows(GRID.edges, supply, 1.0)


@pytest.mark.parametrize("periods", [3, 60])
def test_other_numbers_give_the_same_structure(periods):
    problem, rng = plan(periods, 5), np.random.default_rng(0)
    A_ub, b_ub, A_eq, b_eq, lower, upper = problem.constraints
    other = A_ub.multiply(rng.uniform(0.5, 1, upper.size)), 1.1 * b_ub, A_eq, 0.9 * b_eq
    first = problem.build()
    second = problem._replace(constraints=Constraints(*other, lower - 1, 1e4 * upper)).build()
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert [*map(np.shape, jax.tree.leaves(first))] == [*map(np.shape, jax.tree.leaves(second))]


def test_too_much_fill_is_refused_at_once():
    edges = np.random.default_rng(0).integers(0, 40_000, (240_000, 2))
    with pytest.raises(ValueError, match=r"\d+ constraints.*size limit.*split the set"):
        jbarons.flows(edges, np.zeros(40_000), 1.0)


@pytest.mark.slow
def test_float32_is_refused_where_small_flows_are_differences_of_large_ones():
    # Each block has u − v = s and u − v = t: only the rows' difference says that s = t.
    block = sparse.csr_array([[1.0, -1, -1, 0], [1, -1, 0, -1]])
    bounds = np.tile([(0, 1e6), (0, 1e6), (0, 1), (0, 1)], (150, 1))
    domain = jbarons.polytope(None, None, sparse.block_diag([block] * 150), np.zeros(300), bounds)
    with pytest.raises(ValueError, match=r"float32 cannot hold.*float64"):
        jbarons.barons(domain).init(domain.center)
    with enable_x64(True):
        points = follow(domain, domain.center, repeat([0, 0, 1, -2] * 150, 200))[0]
    assert domain.contains(points).all()
    np.testing.assert_allclose(points[-1].reshape(-1, 4)[:, 2:], 1, atol=1e-2)


def test_the_stored_factor_restores_a_set_with_loose_bounds():
    A_ub, b_ub, A_eq, b_eq, lower, upper = PLAN.constraints
    bounds = np.where((upper < 5)[:, None], [-1e4, 1e4], np.c_[lower, upper])
    barrier = cast(jbarons.polytope(A_ub, b_ub, A_eq, b_eq, bounds)._barrier, np.float32)
    moved = barrier.center + np.random.default_rng(0).normal(size=upper.size).astype(np.float32)
    restored = jax.jit(lambda barrier, x: barrier.restore(x))(barrier, moved)
    np.testing.assert_allclose(A_eq @ wide(restored), b_eq, atol=1e-5)


@pytest.mark.slow
def test_float32_arrives_between_rows_that_nearly_cancel(data):
    """In 80bau3b, some variables near 1e5 may differ from others by only 0.5."""
    problem = load(data, "80bau3b")
    domain = problem.build()
    points = follow(domain, domain.center, repeat(problem.cost, 60))[0]
    gaps = (wide([domain.center, points[-1]]) - problem.optimum()) @ problem.cost
    assert domain.contains(points).all() and 0 < gaps[1] < 0.05 * gaps[0]


@pytest.mark.slow
def test_a_few_variables_among_many_leave_their_bounds_when_their_costs_flip():
    problem = plan(1000)
    domain, cost = problem.build(), np.zeros(4000)
    cost[[10, 500, 1201, 2300, 3001]] = 1, -1, 1, -1, -1
    # The rule turns after six rounds. Slacks must then grow a millionfold, at two steps a round.
    gradients = jnp.concatenate([repeat(cost, 150), repeat(-cost, 14)])
    points = follow(domain, domain.center, gradients)[0]
    least, most = (problem.solve(sign * cost) @ cost for sign in (1, -1))
    shares = (wide(points) @ cost - least) / (most - least)
    assert shares[149] < 1e-3 and shares[-1] > 0.99
