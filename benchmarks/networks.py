"""Three small ReLU networks on scikit-learn's data. A draw's number decides start and batches."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets, model_selection

BATCH = 32


class Task(NamedTuple):
    """The kernels' shapes, and pairs of inputs and targets. Whole targets are classes."""

    shapes: list[tuple[int, int]]
    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]

    def init(self, draw: Any) -> dict:
        """Flax's default start: kernels of variance 1/inputs, and biases of 0."""
        keys = jax.random.split(jax.random.key(draw), len(self.shapes))
        normal = jax.nn.initializers.lecun_normal()
        return {
            "kernels": [normal(key, shape) for key, shape in zip(keys, self.shapes, strict=True)],
            "biases": [jnp.zeros(shape[1]) for shape in self.shapes],
        }

    def loss(self, params: dict, inputs: Any, targets: Any) -> jax.Array:
        outputs = predict(params, inputs)
        if jnp.issubdtype(targets.dtype, jnp.integer):
            return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()
        return jnp.mean((outputs[:, 0] - targets) ** 2)

    def accuracy(self, params: dict) -> jax.Array:
        return jnp.mean(predict(params, self.test[0]).argmax(axis=1) == self.test[1])


def predict(params: dict, x: Any) -> jax.Array:
    """Images come as patches, and the first kernel is then a convolution."""
    for i, (kernel, bias) in enumerate(zip(params["kernels"], params["biases"], strict=True)):
        x = ((jax.nn.relu(x) if i else x) @ kernel + bias).reshape(len(x), -1)
    return x


def _task(shapes: Any, inputs: np.ndarray, targets: np.ndarray) -> Task:
    parts = model_selection.train_test_split(inputs, targets, test_size=0.25, random_state=0)
    return Task(list(shapes), (parts[0], parts[2]), (parts[1], parts[3]))


def classifier(width: int = 48) -> Task:
    """Three layers on the digits."""
    images, labels = datasets.load_digits(return_X_y=True)
    return _task(itertools.pairwise([64, width, width, 10]), images / 16, labels)


def regressor(width: int = 24) -> Task:
    """Three layers on the diabetes data, standardised."""
    inputs, targets = ((a - a.mean(0)) / a.std(0) for a in datasets.load_diabetes(return_X_y=True))
    return _task(itertools.pairwise([10, width, width, 1]), inputs, targets)


def convolutional(width: int = 12) -> Task:
    """4×4 filters at a stride of 2 on the digits, then two layers."""
    digits = datasets.load_digits()
    windows = np.lib.stride_tricks.sliding_window_view(digits.images / 16, (4, 4), axis=(1, 2))
    patches = windows[:, ::2, ::2].reshape(-1, 9, 16)
    return _task([(16, width), (9 * width, 24), (24, 10)], patches, digits.target)


TASKS: dict[str, Callable[..., Task]] = {
    "classifier": classifier,
    "regressor": regressor,
    "convolutional": convolutional,
}


def train(
    task: Task, opt: optax.GradientTransformation, draw: Any, rounds: int, marks: int = 10
) -> tuple[jax.Array, dict, Any]:
    """The loss on all the training data at even marks, the last parameters, and the last state."""
    inputs, targets = map(jnp.asarray, task.train)

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        grads = jax.grad(task.loss)(params, inputs[batch], targets[batch])
        updates, state = opt.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    def stretch(carry: tuple, batches: jax.Array) -> tuple[tuple, jax.Array]:
        carry = jax.lax.scan(step, carry, batches)[0]
        return carry, task.loss(carry[0], inputs, targets)

    start, shape = task.init(draw), (marks, rounds // marks, BATCH)
    batches = jax.random.randint(jax.random.key(draw + 1000), shape, 0, len(inputs))
    (params, state), curve = jax.lax.scan(stretch, (start, opt.init(start)), batches)
    return curve, params, state


def projected(opt: optax.GradientTransformation, project: Callable) -> optax.GradientTransformation:
    """`opt`, with each point projected."""

    def correct(updates: Any, params: Any) -> Any:
        return optax.tree.sub(project(optax.tree.add(params, updates)), params)

    return optax.chain(opt, optax.stateless(correct))
