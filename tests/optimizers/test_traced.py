"""Sets with a closed form, whose numbers are data: traced, moving, and with prices."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import Status
from jbarons._compat import enable_x64
from tests.support import play, slow_except, status, wide

TARGET, AXES = np.array([2.0, -1.5, 0.3, 0.1]), np.array([1.0, 2, 3, 4])
SETS = {
    "box": (lambda r: jbarons.box(-r * jnp.ones(4), r), lambda z, r: [cp.abs(z) <= r]),
    "ball": (lambda r: jbarons.ball(4, r), lambda z, r: [cp.norm(z) <= r]),
    "l1 ball": (lambda r: jbarons.l1_ball(4, r), lambda z, r: [cp.norm1(z) <= r]),
    "ellipsoid": (
        lambda r: jbarons.ellipsoid((AXES / r) ** 2),
        lambda z, r: [cp.norm(cp.multiply(AXES, z)) <= r],
    ),
    "ball in a box": (
        lambda r: jbarons.intersect(jbarons.ball(4, r), jbarons.box(-0.4, 2)),
        lambda z, r: [cp.norm(z) <= r, z >= -0.4, z <= 2],
    ),
}
OPTIMIZERS = {"constrain": lambda d: jbarons.constrain(optax.sgd(0.2), d), "barons": jbarons.barons}
EACH = [
    pytest.param(name, optimizer, marks=() if i % 2 == j else pytest.mark.slow)
    for i, name in enumerate(SETS)
    for j, optimizer in enumerate(OPTIMIZERS)
]


def solved(name, radius):
    z = cp.Variable(4)
    limits = SETS[name][1](z, radius)
    cp.Problem(cp.Minimize(cp.sum_squares(z - TARGET) / 2), limits).solve("CLARABEL")
    return z.value, limits


def scheduled(name, optimizer, radii):
    """Each round has a set of its own. Gives the points and the statuses."""
    opt = optax.inject_hyperparams(lambda radius: OPTIMIZERS[optimizer](SETS[name][0](radius)))(1.0)

    def step(carry, radius):
        x, state = carry
        state.hyperparams["radius"] = radius
        updates, state = opt.update(x - TARGET, state, x)
        return (x + updates, state), (x + updates, jbarons.diagnostics(state).status)

    return jax.lax.scan(step, (jnp.zeros(4), opt.init(jnp.zeros(4))), radii)[1]


@pytest.mark.parametrize(("name", "optimizer"), EACH)
def test_a_run_follows_a_radius_that_shrinks_vanishes_and_returns(name, optimizer):
    radii = np.r_[np.linspace(1.5, 0.5, 200), [-1.0] * 5, [0.1] * 5, [1.0] * 600].astype("float32")
    if name == "ellipsoid":
        radii[radii < 0] = np.nan
    points, statuses = scheduled(name, optimizer, radii)
    np.testing.assert_array_equal(statuses, np.where(radii > 0, 0, Status.EMPTY_SET))
    np.testing.assert_array_equal(points[204], points[199])
    z = cp.Variable(4)
    for z.value, radius in zip(wide(points)[radii > 0], wide(radii)[radii > 0], strict=True):
        assert all(np.all(limit.expr.value < 0) for limit in SETS[name][1](z, radius))
    np.testing.assert_allclose(points[-1], solved(name, 1.0)[0], atol=0.02)


@pytest.mark.parametrize("optimizer", ["constrain", pytest.param("barons", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", slow_except(SETS, ["ball"]))
def test_the_derivative_by_the_radius_is_that_of_central_differences(name, optimizer):
    def end(radius):
        opt = OPTIMIZERS[optimizer](SETS[name][0](radius))
        return play(opt, jnp.full(4, 0.01), lambda x, _: x - TARGET, 25)[0][-1] @ AXES

    with enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(0.8 + 1e-6 * jnp.arange(-1, 2))
        np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-3)


@pytest.mark.parametrize(("name", "optimizer"), EACH)
def test_the_prices_are_a_conic_solvers_multipliers(name, optimizer):
    domain, (best, limits) = SETS[name][0](1.0), solved(name, 1.0)
    state = play(OPTIMIZERS[optimizer](domain), jnp.zeros(4), lambda x, _: x - TARGET, 2000)[1]
    prices = jax.jit(jbarons.prices)(state, domain)
    if name == "box":
        np.testing.assert_allclose(prices.lower + prices.upper, best - TARGET, atol=0.01)
    else:
        np.testing.assert_allclose(prices.ineqlin, -limits[0].dual_value, rtol=0.01)
    if name == "ball in a box":
        np.testing.assert_allclose(prices.lower, limits[1].dual_value, atol=0.01)


@pytest.mark.parametrize("optimizer", ["constrain", "barons"])
@pytest.mark.slow
def test_an_attack_on_each_image_gains_nearly_all_it_can(optimizer):
    rng = np.random.default_rng(0)
    images = (rng.uniform(size=(128, 784)) * (rng.uniform(size=(128, 784)) < 0.2)).astype("float32")
    slopes = rng.normal(size=images.shape)

    def attack(image, slope):
        domain = jbarons.intersect(jbarons.ball(784, 1.5, center=image), jbarons.box(0, 1))
        opt = jbarons.constrain(optax.adam(0.05), domain)
        opt = opt if optimizer == "constrain" else jbarons.barons(domain)
        points, state = play(opt, image, lambda *_: -slope, 100)
        return points[-1], state

    def clipped(rates):
        return np.clip(images + rates[:, None] * slopes, 0, 1) - images

    rates = np.zeros(128)
    for step in 0.5 ** np.arange(30):
        rates += step * (np.linalg.norm(clipped(rates + step), axis=1) < 1.5)
    ends, state = jax.jit(jax.vmap(attack))(images, slopes)
    moves = wide(ends) - images
    assert np.all(np.linalg.norm(moves, axis=1) < 1.5) and ends.min() > 0 and ends.max() < 1
    shares = np.sum(moves * slopes, axis=1) / np.sum(clipped(rates) * slopes, axis=1)
    assert shares.min() > 0.97 and not jbarons.diagnostics(state).status.any()


def test_an_empty_set_holds_back_no_other():
    def end(radius):
        sets = [jbarons.ball(4, radius), jbarons.ball(4, 1.0)]
        opt = OPTIMIZERS["constrain"](sets)
        return play(opt, [jnp.zeros(4)] * 2, lambda x, _: [a - TARGET for a in x], 100)

    points, state = jax.jit(end)(0.0)
    assert status(state) == Status.EMPTY_SET and not points[0].any()
    np.testing.assert_allclose(points[1][-1], TARGET / np.linalg.norm(TARGET), atol=1e-4)
