import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jbarons
from tests.support import follow, repeat, unit_rows, wide

SQUARE = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]]), np.array([1.0, 1, 0, 0])
BOUNDED = ["afiro", "sc50a", "kb2", "share2b", "boeing2", "fit1d", "ecoli_core"]
DIMENSIONS = dict(zip(BOUNDED, [24, 28, 25, 66, 129, 1025, 24], strict=True))


def load(data, name):
    z = dict(np.load(data / "polytopes" / f"{name}.npz"))
    bounds = np.c_[z["lower"], z["upper"]]
    return z, jbarons.polytope(z["A_ub"], z["b_ub"], z["A_eq"], z["b_eq"], bounds)


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, jnp.asarray, sparse.coo_matrix, sparse.csc_array]
)
def test_matrices_come_in_any_form(form):
    domain = jbarons.polytope(form(np.array([[1.0, 1], [-1, 0], [0, -1]])), [3, 0, 0])
    np.testing.assert_allclose(domain.center, [1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        (0, None),
        [(0, None)],
        [(0, None), (0, np.inf)],
        np.array([[0, 1e30], [0, np.inf]]),
        optimize.Bounds([0, 0], [np.inf, np.inf]),
    ],
)
def test_bounds_come_in_linprogs_forms(bounds):
    np.testing.assert_allclose(jbarons.polytope([[1, 1]], [3], bounds=bounds).center, 1, rtol=1e-6)


def test_the_centre_matches_a_general_minimiser():
    A, shift = unit_rows(40, 6), 50.0 * np.arange(6)
    best = optimize.root(lambda x: A.T @ (1 / (1 - A @ x)), np.zeros(6)).x
    np.testing.assert_allclose(jbarons.polytope(A, 1 + A @ shift).center, best + shift, atol=1e-4)


def test_bad_scaling_only_rescales_the_centre():
    A, columns, rows = unit_rows(30, 4), np.array([1e-7, 1, 1e3, 1e8]), np.logspace(-9, 9, 30)
    plain = jbarons.polytope(A, np.ones(30))
    scaled = jbarons.polytope(rows[:, None] * A / columns, rows)
    np.testing.assert_allclose(scaled.center / columns, plain.center, atol=1e-6)
    gradient = np.array([1.0, -2, 3, 1])
    end = wide(follow(scaled, scaled.center, repeat(gradient / columns, 1000))[0][-1]) / columns
    best = optimize.linprog(gradient, A, np.ones(30), bounds=(None, None)).fun
    assert best < gradient @ end < 0.99 * best


def test_a_corner_of_two_rows():
    A, b = np.array([[1, 1], [1, 2], [-1, 0], [0, -1]]), np.array([1, 1.5, 0, 0])
    domain = jbarons.polytope(A, b)
    points = wide(follow(domain, domain.center, repeat([-2, -3], 3000))[0])
    assert np.all(points @ A.T < b)
    np.testing.assert_allclose(points[-1], [0.5, 0.5], atol=5e-3)


def test_zero_repeated_and_infinite_rows_leave_the_square():
    A, b = SQUARE
    domain = jbarons.polytope(np.vstack([A, [0, 0], A[0], [1, 1]]), [*b, 0, 1, np.inf])
    assert domain.dim == 2
    for gradient, corner in [([-1, 1], [1, 0]), ([1, -1], [0, 1])]:
        points = wide(follow(domain, domain.center, repeat(gradient, 3000))[0])
        assert np.all(points @ A.T < b)
        np.testing.assert_allclose(points[-1], corner, atol=3e-3)


@pytest.mark.parametrize(
    ("extra", "height"),
    [
        ({"A_ub": [[0, 0, 1], [0, 0, -1]], "b_ub": [0, 0]}, 0),
        ({"bounds": [(0, 1), (0, 1), (2, 2)]}, 2),
        ({"A_eq": [[0, 0, 1], [0, 0, 1], [0, 0, 3]], "b_eq": [2, 2, 6]}, 2),
        ({"A_ub": [[1, 0, 1], [-1, 0, -1]], "b_ub": [3, -3]}, 2),
    ],
)
@pytest.mark.slow
def test_a_square_in_three_dimensions(extra, height):
    domain = jbarons.polytope(**{"bounds": [(0, 1), (0, 1), (None, None)], **extra})
    assert domain.dim == 2
    points = follow(domain, domain.center, repeat([-2, 1, 1], 3000))[0]
    assert domain.contains(points).all()
    np.testing.assert_allclose(points[-1], [1, 0, height], atol=3e-3)


def test_a_single_point_stays_put():
    domain = jbarons.polytope(A_eq=[[1, 1], [1, -1]], b_eq=[1, 0])
    points = follow(domain, jnp.zeros(2), repeat([1, 2], 3))[0]
    assert domain.dim == 0
    np.testing.assert_allclose(points, 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A_ub": [[1, 1], [0, 0]], "b_ub": [1, -1]}, "empty.*satisfies row 1 of A_ub\\."),
        ({"A_ub": [[1], [1], [-1]], "b_ub": [5, 0, -1]}, "empty.*row 1 of A_ub and row 2 of A_ub"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 3]}, "empty.*row 0 of A_eq|empty.*row 1 of A_eq"),
        ({"bounds": [(0, 1), (2, 1)]}, r"empty.*lower bound of x\[1\] and the upper bound"),
        ({"A_ub": [[1, 1]], "b_ub": [-1], "bounds": (0, None)}, "empty.*row 0 of A_ub, the lower"),
        ({"A_ub": [[1, 1]], "b_ub": [-np.inf]}, "empty.*row 0 of A_ub"),
        ({"A_ub": [[1, np.nan]], "b_ub": [1]}, r"A_ub\[0, 1\] is NaN"),
        ({"A_ub": sparse.csr_array([[np.nan, 1]]), "b_ub": [1]}, "NaN"),
        ({"A_ub": [[1, 1]], "b_ub": [np.nan]}, r"b_ub\[0\] is NaN"),
        ({"A_eq": [[1, 1]], "b_eq": [np.inf]}, "infinite"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "shape"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "A_eq": [[1]], "b_eq": [1]}, "A_ub has 2, A_eq has 1"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "bounds": [(0, 1)] * 3}, "bounds has 3"),
        ({"A_ub": [[1, 1], [1]], "b_ub": [1, 1]}, "rectangular"),
        ({"A_ub": [[1j, 1]], "b_ub": [1]}, "complex"),
        ({"A_ub": [[1, 1]]}, "both or neither"),
        ({}, "number of variables"),
        ({"bounds": [(0, 1)], "barrier": "entropy"}, "lee_sidford"),
        ({"bounds": [(0, 1)], "barrier": "lee_sidford", "p": 2}, "above 2"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jbarons.polytope(**arguments)


def test_traced_input_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda b: jbarons.polytope([[1], [-1]], b).center)(jnp.ones(2))


def test_a_problem_past_the_size_limit_takes_no_memory():
    matrix = np.broadcast_to(1.0, (10**5, 10**5))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="size limit"):
            jbarons.polytope(matrix, np.ones(matrix.shape[0]))
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        lambda d: jbarons.simplex(d),
        lambda d: jbarons.box(0, np.ones(d)),
        lambda d: jbarons.ball(d),
        lambda d: jbarons.polytope(np.ones((1, d)), [d / 4], bounds=(0, 1)),
    ],
)
@pytest.mark.slow
def test_structured_sets_run_at_a_million_variables(make):
    domain = make(10**6)
    gradient = jax.random.normal(jax.random.key(0), (10**6,))
    opt, params = jbarons.barons(domain), domain.center
    state = opt.init(params)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 22 * 10**6
    for _ in range(5):
        updates, state = opt.update(gradient, state, params)
        params += updates
        assert domain.contains(params)
    assert wide(gradient) @ wide(params - domain.center) < 0


@pytest.mark.slow
def test_a_stack_of_polytopes_can_be_vmapped():
    matrices = [unit_rows(20, 3, seed) for seed in range(3)]
    domains = [jbarons.polytope(A, np.ones(20)) for A in matrices]
    stack, gradient = jax.tree.map(lambda *leaves: np.stack(leaves), *domains), np.ones(3)
    ends = jax.vmap(lambda one: follow(one, one.center, repeat(gradient, 1000))[0][-1])(stack)
    for A, end in zip(matrices, wide(ends), strict=True):
        best = optimize.linprog(gradient, A, np.ones(20), bounds=(None, None)).fun
        assert best < gradient @ end < 0.99 * best


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.slow
def test_real_polytopes_close_the_gap_in_float32(data, name):
    z, domain = load(data, name)
    assert (domain.dim, domain.bounded) == (DIMENSIONS[name], True)
    points, state = follow(domain, domain.center, repeat(z["c"], 3000))
    points, start = wide(points), wide(domain.center)
    assert points[-1] @ z["c"] - z["optimum"] < 5e-3 * (start @ z["c"] - z["optimum"])

    # A constraint that is loose at the centre holds strictly; the others hold to rounding.
    identity = np.eye(len(start))
    A = np.vstack([z["A_ub"], identity, -identity, z["A_eq"], -z["A_eq"]])
    b = np.concatenate([z["b_ub"], z["upper"], -z["lower"], z["b_eq"], -z["b_eq"]])
    rounding = 1e-6 * (np.abs(A) @ (np.abs(points).max(axis=0) + np.abs(start)))
    slack = b - points @ A.T
    assert np.all(slack > np.where(b - A @ start > rounding, 0, -rounding - 1e-12))
    if name == "fit1d":
        assert max(leaf.size for leaf in jax.tree.leaves((state, domain))) < 30 * 1026


@pytest.mark.parametrize(("name", "dim"), [("adlittle", 82), ("recipe", 86)])
@pytest.mark.slow
@pytest.mark.parametrize("radius", [None, 1000.0])
def test_unbounded_real_polytopes_close_the_gap(data, name, dim, radius):
    z, domain = load(data, name)
    assert (domain.dim, domain.bounded) == (dim, False)
    points = follow(domain, domain.center, repeat(z["c"], 3000), radius=radius)[0]
    assert domain.contains(points).all()
    gaps = wide([domain.center, points[-1]]) @ z["c"] - z["optimum"]
    assert 0 < gaps[1] < 5e-3 * gaps[0]


@pytest.mark.parametrize(("stretch", "equalities"), [(1, 0), (1e4, 0), (30, 3)])
def test_the_diameter_bounds_each_coordinates_range_closely(stretch, equalities):
    A = unit_rows(60, 12) * np.geomspace(1, stretch, 12)
    system = A, np.linspace(0.1, 3, 60), unit_rows(equalities, 12, 1), np.zeros(equalities)
    ranges = [
        -sum(optimize.linprog(sign * axis, *system, bounds=(None, None)).fun for sign in (1, -1))
        for axis in np.eye(12)
    ]
    excess = jbarons.polytope(*system)._barrier.diameter / ranges
    assert np.all(excess >= 1) and np.all(excess < 2.5)


@pytest.mark.parametrize(("cap", "steps"), [(None, 2.2), (0.01, 4.4)])
@pytest.mark.slow
def test_a_large_simplex_takes_few_steps_a_round_to_the_optimum_of_highs(cap, steps):
    size, rounds = 4000, 200
    bounds = np.c_[np.zeros(size), np.full(size, cap or np.inf)]
    bounds[0] = 1e-3  # One variable is fixed.
    system = None, None, np.linspace(1, 2, size)[None], [1.0], bounds
    domain, cost = jbarons.polytope(*system), unit_rows(1, size, 1)[0]
    gradients = cost + np.stack([unit_rows(rounds, size, seed) for seed in (2, 3)])
    points, state = jax.vmap(lambda g: follow(domain, domain.center, g))(gradients)
    assert domain.contains(points).all()
    assert np.all(jbarons.diagnostics(state).newton_steps < steps * rounds)
    for total, last in zip(gradients.sum(axis=1), wide(points[:, -1]), strict=True):
        best = optimize.linprog(total, *system).fun
        assert total @ last - best < 0.05 * (total @ wide(domain.center) - best)
