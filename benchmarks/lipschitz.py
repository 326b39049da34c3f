"""Flax networks whose kernels must have a spectral norm of at most 1, and ways to keep them so."""

import functools
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets, model_selection

import jbarons
from benchmarks.networks import projected

OURS, NORMALISED = "`spectral_ball`", "Spectral normalisation"
EIGH, SVD, NEWTON_SCHULZ = "Clipping by `eigh`", "Clipping by SVD", "Newton–Schulz cap"
OURS_MUON, EIGH_MUON = "`spectral_ball`, Muon", "Clipping by `eigh`, Muon"
TEMPERATURE = 8.0  # On the logits. It changes no prediction and no certificate.
ATTACK = 0.25  # The ℓ2 radius of certified accuracy, with pixels in [0, 1].


class Network(nn.Module):
    """Layers of these widths, with |·| between them, which keeps a gradient's norm."""

    widths: tuple[int, ...]
    normalised: bool = False

    def dense(self, x: jax.Array, width: int) -> jax.Array:
        layer = nn.Dense(width)
        return nn.SpectralNorm(layer)(x, update_stats=True) if self.normalised else layer(x)

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for i, width in enumerate(self.widths):
            x = self.dense(jnp.abs(x) if i else x, width)
        return x


class Transformer(Network):
    """One causal block with four heads and no layer norm. `widths` ends with the alphabet's."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width, letters = self.widths
        x = nn.Embed(letters, width)(x) + nn.Embed(x.shape[1], width)(jnp.arange(x.shape[1]))
        x *= jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True))
        heads = (self.dense(x, width).reshape(*x.shape[:2], 4, -1) for _ in range(3))
        mixed = jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape)
        x = (x + self.dense(mixed, width)) / 2
        x = (x + self.dense(nn.gelu(self.dense(x, 2 * width)), width)) / 2
        return self.dense(x, letters)


class Task(NamedTuple):
    """A model, pairs of inputs and targets, a batch's size and the factor on the logits."""

    model: Network
    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]
    batch: int = 128
    temperature: float = TEMPERATURE

    def loss(self, outputs: jax.Array, targets: jax.Array) -> jax.Array:
        if jnp.issubdtype(targets.dtype, jnp.floating):
            return jnp.mean((outputs[:, 0] - targets) ** 2)
        logits = self.temperature * outputs
        return optax.softmax_cross_entropy_with_integer_labels(logits, targets).mean()


def _task(model: Network, inputs: np.ndarray, targets: np.ndarray) -> Task:
    parts = model_selection.train_test_split(inputs, targets, test_size=0.25, random_state=0)
    return Task(model, (parts[0], parts[2]), (parts[1], parts[3]))


def classifier(width: int) -> Task:
    """Four layers on scikit-learn's 8×8 images of digits."""
    images, labels = datasets.load_digits(return_X_y=True)
    return _task(Network((width, width, width, 10)), images / 16, labels)


def regression(width: int) -> Task:
    """Four layers on Friedman's first problem, whose target is too steep for them, with noise."""
    inputs, targets = datasets.make_friedman1(4000, 20, noise=2.0, random_state=0)
    inputs, targets = (inputs - 0.5) * 12**0.5, (targets - targets.mean()) / 3
    return _task(Network((width, width, width, 1)), inputs, targets)


def transformer(width: int) -> Task:
    """The next character of Python's language reference, from up to 32 before it."""
    text = " ".join(" ".join(topics[name] for name in sorted(topics)).lower().split())
    letters, codes = np.unique(np.frombuffer(text.encode("ascii", "ignore"), np.uint8), False, True)
    rows = codes[: len(codes) // 33 * 33].reshape(-1, 33)[::4]
    task = _task(Transformer((width, len(letters))), rows[:, :-1], rows[:, 1:])
    return task._replace(batch=8, temperature=2.0)


def cancer(width: int) -> Task:
    """For tuning: scikit-learn's breast cancer table."""
    inputs, labels = datasets.load_breast_cancer(return_X_y=True)
    return _task(Network((width, width, 2)), (inputs - inputs.mean(0)) / inputs.std(0) / 4, labels)


def clusters(width: int) -> Task:
    """For tuning: 16 classes of two clusters each."""
    inputs, labels = datasets.make_classification(
        3000, n_features=32, n_informative=24, n_classes=16, class_sep=2.0, random_state=0
    )
    return _task(Network((width, width, width, 16)), inputs / 16, labels)


def clip_by_svd(w: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(w, full_matrices=False)
    return (left * jnp.minimum(values, 1)) @ right


def clip_by_eigh(w: jax.Array) -> jax.Array:
    """From the smaller Gram matrix."""
    if w.shape[0] > w.shape[1]:
        return clip_by_eigh(w.T).T
    squares, vectors = jnp.linalg.eigh(w @ w.T, symmetrize_input=False)
    return (vectors * jax.lax.rsqrt(jnp.maximum(squares, 1))) @ vectors.T @ w


def _polar(w: jax.Array, steps: int = 10) -> jax.Array:
    """Scaled Newton–Schulz, for singular values down to a thousandth of the Frobenius norm."""
    w, least = w / (jnp.linalg.norm(w) + 1e-20), 1e-3
    for _ in range(steps):
        scale = min((3 / (1 + least + least**2)) ** 0.5, 1.7)
        w = 1.5 * scale * w - scale**3 / 2 * (w @ w.T) @ w
        least = scale * least * (3 - (scale * least) ** 2) / 2
    return w


def cap_by_newton_schulz(w: jax.Array) -> jax.Array:
    """min(σ, 1) = σ − (σ − 1 + |σ − 1|)/2, with a polar factor for 1 and another for the sign."""
    if w.shape[0] > w.shape[1]:
        return cap_by_newton_schulz(w.T).T
    polar = _polar(w)
    sign = _polar(w @ w.T - jnp.eye(len(w)))
    return w - (w - polar + sign @ (w - polar)) / 2


CLIPS = {EIGH: clip_by_eigh, SVD: clip_by_svd, NEWTON_SCHULZ: cap_by_newton_schulz}


def on_kernels(fn: Callable, params: Any, other: Callable = lambda leaf: leaf) -> Any:
    return jax.tree.map_with_path(
        lambda path, leaf: (fn if path[-1].key == "kernel" else other)(leaf), params
    )


def kernels(params: Any) -> list[jax.Array]:
    """The matrices that are bounded."""
    return jax.tree.leaves(on_kernels(lambda w: w, params, lambda _: None))


def optimizer(method: str, params: Any, schedule: Any) -> optax.GradientTransformation:
    """Adam or Muon, and whatever the method does after its step."""
    own = {OURS_MUON: OURS, EIGH_MUON: EIGH}
    base = (optax.contrib.muon if method in own else optax.adam)(schedule)
    if (method := own.get(method, method)) == OURS:
        sets = on_kernels(lambda w: jbarons.spectral_ball(w.shape), params, lambda _: None)
        return jbarons.constrain(base, sets)
    if method == NORMALISED:
        return base
    return projected(base, functools.partial(on_kernels, CLIPS[method]))


class Run(NamedTuple):
    """At even marks, the counts of `products`, and the parameters as the network used them."""

    products: jax.Array
    params: Any


def train(task: Task, method: str, steps: int, marks: int, rate: Any, seed: Any) -> Run:
    """A run with a cosine schedule. Every method starts from the same kernels, of norm 0.9."""
    model = task.model.clone(normalised=method == NORMALISED)
    inputs, targets = map(jnp.asarray, task.train)
    stats = dict(model.init(jax.random.key(seed), inputs[:1]))
    start = on_kernels(lambda w: 0.9 * w / jnp.linalg.norm(w, 2), stats.pop("params"))
    opt = optimizer(method, start, lambda t: rate * optax.cosine_decay_schedule(1.0, steps)(t))

    def loss(params: Any, stats: Any, batch: jax.Array) -> tuple[jax.Array, Any]:
        outputs, stats = model.apply(stats | {"params": params}, inputs[batch], mutable=list(stats))
        return task.loss(outputs, targets[batch]), stats

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        params, stats, state = carry
        grads, stats = jax.grad(loss, has_aux=True)(params, stats, batch)
        updates, state = opt.update(grads, state, params)
        return (optax.apply_updates(params, updates), stats, state), None

    def stretch(carry: tuple, batches: jax.Array) -> tuple[tuple, Run]:
        carry = params, stats, state = jax.lax.scan(step, carry, batches)[0]
        if method == NORMALISED:  # The scales that the next step would use.
            used = loss(params, stats, batches[0])[1]["batch_stats"]
            params = dict(params)
            for path, sigma in jax.tree.leaves_with_path(used):
                layer, _, name = path[-1].key.split("/")
                if name == "sigma":
                    params[layer] = params[layer] | {"kernel": params[layer]["kernel"] / sigma}
        return carry, Run(products(state), params)

    shape = marks, steps // marks, task.batch
    batches = jax.random.randint(jax.random.key(seed + 1000), shape, 0, len(inputs))
    return jax.lax.scan(stretch, (start, stats, opt.init(start)), batches)[1]


def products(state: Any) -> jax.Array:
    """The matrix products that each of our solvers took in its last round."""
    leaves = jax.tree.leaves_with_path(state)
    counts = [n.ravel() for path, n in leaves if getattr(path[-1], "name", "") == "products"]
    return jnp.concatenate(counts) if counts else jnp.zeros(1, jnp.int32)
