"""Jobs as a new user would write them, with nothing tuned."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import isotonic_regression, nnls
from sklearn import datasets, model_selection

import jbarons
from benchmarks import networks
from tests.support import follow, play, repeat, status, wide


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(10, name="out")(nn.relu(nn.Dense(32, name="hidden")(x)))


@pytest.mark.slow
def test_digits_with_norm_limits_on_one_layer():
    images, labels = datasets.load_digits(return_X_y=True)
    split = model_selection.train_test_split(images / 16, labels, test_size=0.3, random_state=0)
    train_x, test_x, train_y, test_y = map(jnp.asarray, split)

    def gradient(params, t):
        batch = jax.random.randint(jax.random.key(t), (64,), 0, len(train_x))

        def loss(params):
            logits = Network().apply({"params": params}, train_x[batch])
            return optax.softmax_cross_entropy_with_integer_labels(logits, train_y[batch]).mean()

        return jax.grad(loss)(params)

    def project(updates, params):
        moved = jax.tree.map(jnp.add, params, updates)
        held = jax.tree.map(lambda w: w / jnp.maximum(1, jnp.linalg.norm(w, axis=0)), moved)
        return jax.tree.map(jnp.subtract, held, params)

    def accuracy(held):
        labels = {"hidden": {"kernel": "held", "bias": "free"}, "out": "free"}
        opt = optax.partition({"held": held, "free": optax.adam(1e-2)}, labels)

        def run(seed):
            start = Network().init(jax.random.key(seed), train_x)["params"]
            path = play(opt, start, gradient, 2000)[0]
            logits = Network().apply({"params": jax.tree.map(lambda x: x[-1], path)}, test_x)
            return jnp.mean(logits.argmax(axis=1) == test_y), path["hidden"]["kernel"]

        scores, kernels = jax.lax.map(run, jnp.arange(3))
        return scores.mean(), np.linalg.norm(wide(kernels), axis=-2).max()

    ours, longest = accuracy(jbarons.barons(jbarons.per_row(jbarons.ball(64), axis=0)))
    projected = accuracy(optax.chain(optax.adam(1e-2), optax.stateless(project)))[0]
    assert longest < 1
    assert ours > projected - 0.01 > 0.95


@pytest.mark.parametrize(("bounds", "radius"), [(None, 1000.0), (None, None), ((0, 400), None)])
@pytest.mark.slow
def test_monotone_regression_on_diabetes(bounds, radius):
    features, targets = datasets.load_diabetes(return_X_y=True)
    bins = 40
    index = np.argsort(np.argsort(features[:, 2])) * bins // len(targets)
    counts = np.bincount(index)
    exact = isotonic_regression(np.bincount(index, targets) / counts, weights=counts).x

    def loss(levels):
        return ((levels[index] - targets) ** 2).mean()

    order = np.eye(bins - 1, bins) - np.eye(bins - 1, bins, 1)
    opt = jbarons.barons(jbarons.polytope(order, np.zeros(bins - 1), bounds=bounds), radius=radius)
    path = wide(play(opt, jnp.zeros(bins), lambda x, _: jax.grad(loss)(x), 2000)[0])
    assert np.all(np.diff(path) > 0)
    assert loss(exact) < loss(path[-1]) < 1.01 * loss(exact)


@pytest.mark.slow
def test_a_loose_box_does_not_ruin_a_network():
    task = networks.classifier()
    opt = jbarons.barons(jbarons.box(-10, 10))
    train = jax.jit(lambda draw: networks.train(task, opt, draw, 2000)[1:])
    runs = [train(draw) for draw in range(8)]  # One draw's accuracy varies by 0.003.
    assert np.mean([task.accuracy(params) for params, _ in runs]) > 0.97
    assert all(status(state) == jbarons.Status.OK for _, state in runs)


RNG, DIM, ROUNDS = np.random.default_rng(0), 10, 3000
X, TRUTH = RNG.normal(size=(ROUNDS, DIM)), RNG.uniform(-1, 1, DIM)
NOISE = 0.3 * RNG.normal(size=ROUNDS)


@jax.jit
def fit(domain, X, y):
    opt = jbarons.barons(domain)
    return play(opt, jnp.zeros(DIM), lambda w, _: (X @ w - y) @ X, ROUNDS)[0]


@pytest.mark.parametrize("unit", [1e-5, 1e-3, 1, 1e3])
@pytest.mark.parametrize("upper", [1e4, 1e8, None])
def test_nonnegative_least_squares_whatever_the_upper_bound(upper, unit):
    features, y = X[:200] + 0.5, unit * (X @ TRUTH + NOISE)[:200]
    path = wide(fit(jbarons.box(np.zeros(DIM), upper), features, y))
    assert np.all(path > 0)
    assert np.sum((features @ path[-1] - y) ** 2) < 1.02 * nnls(features, y)[1] ** 2


@jax.jit
def stream(domain, X, y, boost):
    def gradient(w, t):
        return boost[t] * (X[t] @ w - y[t]) * X[t]

    return play(jbarons.barons(domain), jnp.zeros(DIM), gradient, ROUNDS)[0][-1]


@pytest.mark.parametrize(
    "make", [lambda w: jbarons.box(np.full(DIM, -w), 3 * w), lambda w: jbarons.ball(DIM, w)]
)
def test_a_bound_that_is_never_reached_does_not_change_the_loss(make):
    y = X @ TRUTH + NOISE
    ends = [stream(make(width), X, y, np.ones(ROUNDS)) for width in (10, 1e8)]
    near, far = (np.sum((X @ wide(end) - y) ** 2) for end in ends)
    assert near == pytest.approx(far, rel=0.002) and far < 1.02 * np.linalg.lstsq(X, y)[1][0]


@pytest.mark.parametrize(("scale", "wild"), [(300, None), (1, 0), (1, 1), (1, 500)])
def test_a_large_feature_or_a_wild_gradient_does_not_stall_the_other_weights(scale, wild):
    features = X * np.r_[scale, np.ones(DIM - 1)]
    boost = np.where(np.arange(ROUNDS) == wild, 1e12, 1.0)
    found = stream(jbarons.box(np.full(DIM, -2), 2), features, features @ TRUTH + NOISE, boost)
    # The exact fit's own standard error is 0.0055.
    np.testing.assert_allclose(found, TRUTH, atol=0.04)


def test_a_weight_with_no_gradient_stays_put_far_from_the_centre():
    opt = jbarons.barons(jbarons.box(0, 1e8))
    points = play(opt, jnp.full(3, 5.0), lambda w, _: (w - 4) * jnp.array([1, 0, 0]), 1000)[0]
    np.testing.assert_allclose(points[-1], [4, 5, 5], rtol=1e-5)


@pytest.mark.parametrize("rate", [1e-3, 0.1])
def test_the_learning_rate_scales_the_first_steps(rate):
    box, gradients = jbarons.box(-100, 100), repeat([1.0, -2, 0.5], 2)
    usual, slow = (follow(box, jnp.zeros(3), gradients, learning_rate=r)[0] for r in (1.0, rate))
    np.testing.assert_allclose(slow, rate * usual, rtol=0.2)
