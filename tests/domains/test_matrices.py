"""The sets of matrices, judged by float64 decompositions of the stored values."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import lapack

import jbarons
from jbarons._compat import enable_x64
from jbarons._sets.matrices import functions
from jbarons._sets.matrices.barrier import SpectralNorm
from tests.support import optimised, play, slow_except, status, wide

slow = pytest.mark.slow
N = 6
CORNER = np.eye(1, N * N, 1)  # The row that reads X[0, 1].
TRACE = np.eye(N).reshape(1, -1)


def rows(**system):
    return jbarons.polytope(**system)


def eigenvalues(points):
    points = wide(points)
    np.testing.assert_array_equal(points, points.mT)
    return np.linalg.eigvalsh(points)


def norms(points, columns):
    return np.linalg.norm(wide(points).reshape(len(points), -1, columns), 2, axis=(1, 2))


def clipped(target, lower, upper):
    values, vectors = np.linalg.eigh((target + target.T) / 2)
    return vectors * np.clip(values, lower, upper) @ vectors.T


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


# For each set: its constructor, a test of stored points, and its constraints for CVXPY.
SETS = {
    "ball": (
        lambda: jbarons.spectral_ball((N, N), 2.0),
        lambda p: norms(p, N) < 2,
        lambda x: [cp.sigma_max(x) <= 2],
    ),
    "cone": (
        lambda: jbarons.positive_definite(N),
        lambda p: eigenvalues(p) > 0,
        lambda x: [x == x.T, x >> 0],
    ),
    "interval": (
        lambda: jbarons.positive_definite(N, 0.5, 1.5),
        lambda p: np.abs(eigenvalues(p) - 1) < 0.5,
        lambda x: [x == x.T, x >> np.eye(N) / 2, x << 1.5 * np.eye(N)],
    ),
    "correlation": (
        lambda: jbarons.correlation_matrices(N),
        lambda p: (eigenvalues(p) > 0) & (np.diagonal(wide(p), 0, 1, 2) == 1),
        lambda x: [x == x.T, x >> 0, cp.diag(x) == 1],
    ),
    "spectraplex": (
        lambda: jbarons.spectraplex(N),
        lambda p: eigenvalues(p) > 1e-6 * np.linalg.norm(wide(p), axis=(1, 2))[:, None],
        lambda x: [x == x.T, x >> 0, cp.trace(x) == 1],
    ),
    "fantope": (
        lambda: jbarons.intersect(
            jbarons.positive_definite(N, 0, 1), rows(A_eq=TRACE, b_eq=[2], A_ub=CORNER, b_ub=[-0.2])
        ),
        lambda p: (np.abs(eigenvalues(p) - 0.5) < 0.5) & (wide(p)[:, :1, 1] < -0.2),
        lambda x: [x == x.T, x >> 0, x << np.eye(N), cp.trace(x) == 2, x[0, 1] <= -0.2],
    ),
    "fixed_entry": (
        lambda: jbarons.intersect(jbarons.spectral_ball((N, N)), rows(A_eq=CORNER, b_eq=[0.5])),
        lambda p: norms(p, N) < 1,
        lambda x: [cp.sigma_max(x) <= 1, x[0, 1] == 0.5],
    ),
}


def each_set(*fast):
    return pytest.mark.parametrize("name", slow_except(SETS, fast))


@functools.cache
def domain_of(name):
    return SETS[name][0]()


@functools.partial(optimised, static_argnames="rounds")
def approach(domain, start, target, rate, kicks, rounds=400):
    """Adam on the distance to `target`, with `kicks` times a random gradient added."""
    opt = jbarons.constrain(optax.adam(lambda t: rate * (1 - t / rounds) ** 2), domain)

    def gradient(x, t):
        return (x - target + kicks * jax.random.normal(jax.random.key(t), x.shape)).astype(x.dtype)

    return play(opt, start, gradient, rounds)


def single(array):
    return jnp.asarray(array, jnp.float32)


@each_set("ball")
def test_adam_finds_the_nearest_point(name):
    domain, target = domain_of(name), noise(N, N)
    points, state = approach(domain, domain.center, single(target), 0.1, 0.0)
    x = cp.Variable((N, N))
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), SETS[name][2](x)).solve("CLARABEL")
    assert np.all(SETS[name][1](points)) and domain.contains(points).all()
    assert np.abs(points[-1] - x.value).max() < 1e-3 and status(state) == jbarons.Status.OK


def starts(domain):
    turn = np.linalg.qr(noise(N, N))[0]
    odd = noise(N, N, seed=1)
    return [domain.center, 0 * turn, 3 * np.eye(N), -np.ones((N, N)), 30 * (odd + odd.T)]


@each_set("ball")
def test_no_rate_start_or_gradient_leaves(name):
    domain = domain_of(name)
    for i, start in enumerate(starts(domain)):
        for rate, kicks in [(1.0, 10.0), (1e-3, 1.0), (1.0, 0.0), (0.0, 1.0)]:
            target = single([noise(N, N), 5 * np.ones((N, N)), -9 * np.eye(N)][i % 3])
            points, state = approach(domain, single(start), target, rate, kicks)
            assert np.all(SETS[name][1](points[1:])), (i, rate, kicks)
            assert domain.violation(points[0]) < 0 and status(state) == jbarons.Status.OK


@slow
@pytest.mark.parametrize("name", ["ball", "cone", "correlation", "fantope"])
def test_bfloat16_never_leaves_and_arrives(name):
    domain, target = domain_of(name), single(noise(N, N))
    best = approach(domain, domain.center, target, 0.1, 0.0)[0][-1]
    for rate, kicks in [(1.0, 10.0), (0.1, 0.0)]:
        points, state = approach(domain, domain.center.astype(jnp.bfloat16), target, rate, kicks)
        assert points.dtype == jnp.bfloat16 and np.all(SETS[name][1](points))
        assert domain.contains(points).all() and status(state) == jbarons.Status.OK
    assert np.abs(wide(points[-1]) - best).max() < 0.05


@slow
@pytest.mark.parametrize("shape", [(1, 40), (300, 7), (3, 3, 2, 24)])
def test_any_shape_arrives(shape):
    target = noise(*shape) + 2
    domain = jbarons.spectral_ball(shape, 0.5)
    points, _ = approach(domain, single(noise(*shape, seed=1)), single(target), 0.03, 0.0)
    left, values, right = np.linalg.svd(target.reshape(-1, shape[-1]), full_matrices=False)
    assert np.all(norms(points, shape[-1]) < 0.5)
    nearest = (left * np.minimum(values, 0.5) @ right).reshape(shape)
    np.testing.assert_allclose(points[-1], nearest, atol=1e-3)


def test_the_margin_of_a_cut_ball_covers_a_jacobi_decomposition():
    """That is the kind that a GPU uses. A matrix near rank one has the least margin."""
    for n in 4, 32, 128:
        left, right = np.linalg.qr(noise(2, n, n))[0]
        x = np.float32(left * np.append(1, np.full(n - 1, 0.01)) @ right)
        values, _, _, work, *_ = lapack.sgejsv(x)
        error = abs(values[0] * work[0] / work[1] - np.linalg.norm(wide(x), 2))
        assert 4 * error < SpectralNorm(1.0, (n, n)).margin(jnp.abs(x).ravel() * 2.0**-23)


def test_a_start_that_dwarfs_the_ball_comes_inside_at_once():
    start = single(1e30 * noise(N, N))
    points, _ = approach(domain_of("ball"), start, single(noise(N, N)), 0.1, 0.0)
    assert np.all(norms(points, N) < 2)


def test_the_positive_part_lies_above_its_argument_and_zero():
    @jax.jit
    @jax.vmap
    def raised(low, high, width):
        """A diagonal matrix tries many eigenvalues at once, most of them near 0."""
        values = jnp.append(jnp.linspace(low, high, 20), jnp.linspace(-2, 2, 30) * width)
        a = jnp.diag(values)
        return values, jnp.diag(functions.positive_part(a, a * a, low, high, width).matrix)

    rng = np.random.default_rng(0)
    low, high = -(10 ** rng.uniform(-2, 2, 200)), np.ones(200)
    width = np.minimum(-low, high) / 2 * 10 ** rng.uniform(-2, 0, 200)
    values, found = map(wide, raised(low, high, width))
    assert np.all(found > 1e-6 * low[:, None]) and np.all(found <= 1 + 1e-6)
    assert np.all(np.abs(found - np.maximum(values, 0)) < width[:, None] / 2)


@slow
def test_rounding_stays_within_the_margin(n=96):
    """Clusters at the radius, beside values at both ends, are what folding mixes up."""
    rng = np.random.default_rng(n)
    opt = jbarons.constrain(optax.identity(), jbarons.spectral_ball((n, n)))
    enter = optimised(lambda x: x + opt.update(0 * x, opt.init(x), x)[0])
    for _ in range(100):
        left, right = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
        near = 1 + rng.normal(size=n) * 10 ** rng.uniform(-6, -1)
        far = rng.choice([0, rng.choice([1.05, 2, 4])], n)
        values = np.where(rng.random(n) < rng.random(), near, far)
        point = wide(enter(single(left * values @ right)))
        assert np.linalg.norm(point, 2) < 1
        assert np.linalg.norm(point - left * np.minimum(values, 1) @ right, 2) < 3e-3


@pytest.mark.parametrize("name", ["ball", "cone", "interval"])
def test_a_round_has_no_decomposition(name):
    domain = domain_of(name)
    for opt in jbarons.barons(domain), jbarons.constrain(optax.adam(0.1), domain):
        x = domain.center
        text = str(jax.make_jaxpr(opt.update)(x, jax.eval_shape(opt.init, x), x))
        assert "dot_general" in text
        assert not any(f"{word}[" in text for word in ("svd", "eigh", "qr", "lu"))
        assert "cholesky" not in text


@slow
def test_the_largest_matrix_has_a_few_numbers_of_state_an_entry():
    x = jax.ShapeDtypeStruct((4096, 4096), jnp.float32)
    for domain in jbarons.spectral_ball(x.shape), jbarons.positive_definite(4096):
        opt = jbarons.constrain(optax.sgd(0.1), domain)
        state = jax.eval_shape(opt.init, x)
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 3 * x.size
        assert len(jax.jit(opt.update).lower(x, state, x).as_text()) < 10**6


@slow
def test_far_from_the_limits_the_steps_are_the_optimizers():
    gradient, start = single(noise(N, N)), jnp.eye(N) / 2
    gradient += gradient.T
    free = play(optax.adam(1e-4), start, lambda *_: gradient, 20)[0]
    for domain in jbarons.spectral_ball((N, N)), jbarons.positive_definite(N, 0, 1e6):
        opt = jbarons.constrain(optax.adam(1e-4), domain)
        np.testing.assert_allclose(play(opt, start, lambda *_: gradient, 20)[0], free, atol=1e-5)


@slow
@pytest.mark.parametrize("name", ["ball", "correlation"])
def test_algorithm1_follows_the_central_path(name):
    domain, cost = domain_of(name), single(noise(N, N))
    points, state = play(jbarons.algorithm1(domain, 0.01), domain.center, lambda *_: cost, 100)
    balance = jax.grad(domain.barrier)(points[-1]) + cost
    balance = balance if name == "ball" else np.triu(balance + balance.T, 1)
    assert np.abs(balance).max() < 1e-2 and status(state) == jbarons.Status.OK


@slow
def test_muon_trains_a_stack_of_layers_beside_a_free_leaf():
    target = {"stack": single(noise(3, 5, 4)), "w": single(noise(4, 6)), "b": single([3, -3])}
    stack = jbarons.per_row(jbarons.spectral_ball((5, 4)), axis=(-2, -1))
    sets = {"stack": stack, "w": jbarons.spectral_ball((4, 6)), "b": None}
    opt = jbarons.constrain(optax.contrib.muon(optax.cosine_decay_schedule(0.1, 600)), sets)
    points, _ = play(
        opt, optax.tree.zeros_like(target), lambda x, _: optax.tree.sub(x, target), 600
    )
    assert stack.contains(points["stack"]).all() and np.all(norms(points["w"], 6) < 1)
    for name in "stack", "w":
        left, values, right = np.linalg.svd(wide(target[name]), full_matrices=False)
        nearest = left * np.minimum(values, 1)[..., None, :] @ right
        np.testing.assert_allclose(points[name][-1], nearest, atol=3e-3)
    np.testing.assert_allclose(points["b"][-1], target["b"], atol=1e-2)


@slow
def test_a_radius_may_be_scheduled_and_may_vanish_for_a_while():
    cost = single(noise(4, 3))
    radii = jnp.concatenate([jnp.linspace(2, 1, 100), jnp.zeros(5), jnp.full(100, 0.5)])

    def make(radius):
        return jbarons.constrain(optax.sgd(0.1), jbarons.spectral_ball((4, 3), radius))

    def step(carry, radius):
        updates, state = make(radius).update(cost, carry[1], carry[0])
        x = carry[0] + updates
        return (x, state), (x, jbarons.diagnostics(state).status)

    _, (points, statuses) = jax.lax.scan(step, (0 * cost, make(1.0).init(0 * cost)), radii)
    np.testing.assert_array_equal(statuses, np.where(radii > 0, 0, jbarons.Status.EMPTY_SET))
    assert np.all((norms(points, 3) < radii) | (radii == 0))
    for t in 99, -1:
        assert np.sum(cost * points[t]) < -0.99 * radii[t] * np.linalg.norm(cost, "nuc")


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda s: jbarons.spectral_ball((3, 3), 2 * s),
        lambda s: jbarons.positive_definite(3, s / 2, 2 * s),
        lambda s: jbarons.correlation_matrices(3),
    ],
)
def test_derivatives_match_central_differences(make):
    @jax.jit
    def final(numbers):
        size, rate, pull = numbers
        opt = jbarons.constrain(optax.sgd(rate), make(size))
        points, _ = play(opt, jnp.eye(3) * 0.7, lambda x, _: x - pull * noise(3, 3, seed=3), 8)
        return jnp.sum(points[-1] * noise(3, 3, seed=2))

    with enable_x64(True):
        at = np.array([0.6, 0.2, 3.0])
        central = [(final(at + h) - final(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(jax.grad(final)(at), central, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("name", ["ball", pytest.param("interval", marks=slow)])
def test_prices_are_the_optimums_slopes(name):
    domain, target = domain_of(name), noise(N, N)
    state = approach(domain, domain.center, single(target), 0.1, 0.0)[1]
    if name == "ball":
        beyond = [np.linalg.svd(target, compute_uv=False) - 2]
    else:
        values = np.linalg.eigvalsh(target + target.T) / 2
        beyond = [0.5 - values, values - 1.5]
    expected = -np.maximum(beyond, 0).sum(axis=1)
    np.testing.assert_allclose(jbarons.prices(state, domain).ineqlin, expected, rtol=0.01)


@slow
def test_barons_arrives_in_the_cone_and_prices_its_limit():
    domain, target = domain_of("cone"), noise(N, N)
    points, state = play(jbarons.barons(domain), domain.center, lambda x, _: x - target, 1000)
    np.testing.assert_allclose(points[-1], clipped(target, 0, None), atol=1e-3)
    price = np.minimum(np.linalg.eigvalsh(target + target.T) / 2, 0).sum()
    np.testing.assert_allclose(jbarons.prices(state, domain).ineqlin, [price], rtol=0.01)


@slow
def test_a_unit_diagonals_prices_are_its_multipliers():
    domain, target = domain_of("correlation"), noise(N, N)
    state = approach(domain, domain.center, single(target), 0.1, 0.0)[1]
    x = cp.Variable((N, N), PSD=True)
    unit = cp.diag(x) == 1
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [unit]).solve("CLARABEL")
    np.testing.assert_allclose(jbarons.prices(state, domain).eqlin, -unit.dual_value, rtol=0.01)


@slow
@pytest.mark.parametrize("matrices", ["spectraplex", "correlation"])
def test_rows_beside_a_matrix_keep_their_order_and_units(matrices):
    A, E, target = noise(3, N * N) * [[100], [1], [1]], 7 * noise(1, N * N, seed=1), noise(N, N)
    center = wide(domain_of(matrices).center).ravel()
    b, lower = A @ center + [1, 50, 0.01], np.where(CORNER[0], 0.01, -np.inf)
    target -= 2 * (CORNER[0] - A[0] / 100 - A[2]).reshape(N, N)
    inner = jbarons.intersect(rows(A_ub=A[:2], b_ub=b[:2]), domain_of(matrices))
    last = rows(
        A_ub=A[2:], b_ub=b[2:], A_eq=E, b_eq=E @ center, bounds=np.c_[lower, np.inf + 0 * center]
    )
    domain = jbarons.intersect(inner, last)
    points, state = approach(domain, domain.center, single(target), 0.03, 0.0)

    x = cp.Variable((N, N), symmetric=True)
    flat, own = cp.vec(x, "C"), (cp.trace if matrices == "spectraplex" else cp.diag)(x) == 1
    limits = [A @ flat <= b, x >> 0, own, E @ flat == E @ center, x[0, 1] >= 0.01]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), limits).solve("CLARABEL")
    below, cone, *equal, bound = (limit.dual_value for limit in limits)
    found, close = (
        jbarons.prices(state, domain),
        functools.partial(np.testing.assert_allclose, rtol=0.01),
    )
    close(found.ineqlin, -np.insert(below, 2, np.trace(cone)), atol=1e-4)
    close(found.eqlin, -np.hstack(equal), atol=1e-3)
    close(found.lower, bound * CORNER.reshape(N, N), atol=1e-3)
    slack = np.insert(b - A @ x.value.ravel(), 2, np.linalg.eigvalsh(x.value)[0])
    close(domain.slack(points[-1]), slack, atol=0.01)


@slow
def test_a_trace_beside_a_large_matrix_keeps_the_cost():
    n = 80
    trace = rows(A_eq=np.eye(n).reshape(1, -1), b_eq=[n])
    domain, target = jbarons.intersect(jbarons.positive_definite(n), trace), noise(n, n) / 4
    points, state = approach(domain, domain.center, single(target), 0.05, 0.0)
    shifts = np.linspace(-3, 3, 60001)[:, None]
    traces = np.maximum(np.linalg.eigvalsh(target + target.T) / 2 + shifts, 0).sum(axis=1)
    nearest = clipped(target + shifts[np.abs(traces - n).argmin()] * np.eye(n), 0, None)
    np.testing.assert_allclose(points[-1], nearest, atol=1e-3)
    assert domain.contains(points[::20]).all()
    assert jbarons.diagnostics(state).newton_steps <= len(points)


def test_limits_on_one_spectrum_merge():
    domain = jbarons.intersect(jbarons.positive_definite(90, 0.5), jbarons.spectral_ball((90, 90)))
    assert domain.contains([s * np.eye(90) for s in (0.4, 0.6, 1.1)]).tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jbarons.spectral_ball(5), "two or more axes"),
        (lambda: jbarons.spectral_ball((2, 2), 0), "radius must be a positive"),
        (lambda: jbarons.positive_definite(2, 1, 1), "between lower=1.0 and upper=1.0"),
        (lambda: jbarons.positive_definite(2, [0, 1]), "one number"),
        (lambda: jbarons.correlation_matrices(0), "positive integer"),
        (
            lambda: jbarons.intersect(jbarons.spectraplex(100), jbarons.box(-0.5, 0.5)),
            r"spectraplex.* and box.* cannot intersect at this size: .* 20001 linear rows",
        ),
        (
            lambda: jbarons.intersect(jbarons.correlation_matrices(100), jbarons.ball(10**4, 20)),
            r"ball\(shape=\(10000,\), dim=10000\) is curved",
        ),
        (
            lambda: jbarons.intersect(jbarons.spectraplex(90), jbarons.positive_definite(90, 0.1)),
            "is empty",
        ),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("dtype", ["float32", pytest.param("bfloat16", marks=slow)])
def test_a_ball_about_pretrained_weights_holds_them_near(dtype):
    center = jnp.asarray(3 * noise(N, 4, seed=1), dtype)
    domain, pull = jbarons.spectral_ball((N, 4), 0.5, center=center), noise(N, 4)
    opt, target = jbarons.constrain(optax.sgd(0.1), domain), jnp.asarray(wide(center) + pull)
    points, state = play(opt, 0 * center, lambda x, _: (x - target).astype(dtype), 300)
    assert norms(wide(points) - wide(center), 4).max() < 0.5 and domain.contains(points).all()
    left, values, right = np.linalg.svd(pull, full_matrices=False)
    best, error = left * np.minimum(values, 0.5) @ right, 1e-3 if dtype == "float32" else 0.1
    np.testing.assert_allclose(wide(points[-1]) - wide(center), best, atol=error)
    np.testing.assert_allclose(domain.slack(center), [0.5])
    price = -np.maximum(values - 0.5, 0).sum()
    np.testing.assert_allclose(jbarons.prices(state, domain).ineqlin, [price], rtol=10 * error)


def test_a_centre_that_moves_takes_the_point_along_even_on_a_skipped_round():
    @jax.jit
    def update(center, gradient, state, x):
        updates, state = jbarons.barons(jbarons.spectral_ball((2, 2), center=center)).update(
            gradient, state, x
        )
        return state, x + updates

    zeros, center = jnp.zeros((2, 2)), jnp.array([[0.0, 5], [0, 0]])
    state = jbarons.barons(jbarons.spectral_ball((2, 2), center=zeros)).init(zeros)
    _, x = update(center, zeros + np.nan, *update(zeros, zeros + 1, state, zeros))
    assert np.linalg.norm(x - center, 2) < 1


def test_a_small_centred_ball_intersects_and_a_large_one_says_why_not():
    ball = jbarons.spectral_ball((2, 2), center=5 * np.eye(2))
    both = jbarons.intersect(ball, rows(A_ub=np.eye(1, 4), b_ub=[5]))
    # −log(1 − t²) − log(−t) is least at t = −1/√3.
    np.testing.assert_allclose(both.center, np.diag([5 - 3**-0.5, 5]), atol=1e-5)
    with pytest.raises(ValueError, match="has a centre"):
        jbarons.intersect(*(jbarons.spectral_ball((80, 80), center=c) for c in (0.0, 1e-3)))
