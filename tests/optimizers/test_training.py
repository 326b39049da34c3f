"""Two jobs as a new user would write them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import isotonic_regression
from sklearn import datasets, model_selection

import jbarons
from tests.support import play, wide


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


@pytest.mark.parametrize(("bounds", "radius"), [(None, 1000.0), ((0, 400), None)])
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
