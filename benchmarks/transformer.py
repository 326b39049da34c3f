"""A whole model: a Flax NNX transformer with a max-norm on every kernel, and the rest free.

It learns the characters of the language reference that comes with Python.
Run it with `python -m benchmarks.transformer`.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jbarons
from benchmarks import report
from benchmarks.networks import projected

LETTERS, CONTEXT, HEADS = 128, 64, 4
RADIUS = 0.5  # Of each neuron's incoming weights. They start with a norm of about 1.


class Layer(nnx.Module):
    """Attention and a feed-forward network, each after a layer norm."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.first, self.second = (nnx.LayerNorm(width, rngs=rngs) for _ in range(2))
        self.attention = nnx.MultiHeadAttention(HEADS, width, decode=False, rngs=rngs)
        self.up = nnx.Linear(width, 4 * width, rngs=rngs)
        self.down = nnx.Linear(4 * width, width, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x += self.attention(self.first(x), mask=nnx.make_causal_mask(x[..., 0]))
        return x + self.down(nnx.gelu(self.up(self.second(x))))


class Transformer(nnx.Module):
    """Predicts each next character."""

    def __init__(self, layers: int, width: int, rngs: nnx.Rngs) -> None:
        self.letters, self.places = (nnx.Embed(n, width, rngs=rngs) for n in (LETTERS, CONTEXT))
        self.layers = nnx.Sequential(*(Layer(width, rngs) for _ in range(layers)))
        self.last, self.head = (
            nnx.LayerNorm(width, rngs=rngs),
            nnx.Linear(width, LETTERS, rngs=rngs),
        )

    def __call__(self, text: jax.Array) -> jax.Array:
        x = self.letters(text) + self.places(jnp.arange(text.shape[-1]))
        return self.head(self.last(self.layers(x)))


def model(layers: int, width: int, seed: int = 0) -> tuple[Callable, Any]:
    """The loss on a batch of texts, and the parameters."""
    graph, params = nnx.split(Transformer(layers, width, nnx.Rngs(seed)))

    def loss(params: Any, text: jax.Array) -> jax.Array:
        logits = nnx.merge(graph, params)(text[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(logits, text[:, 1:]).mean()

    return loss, params


def fan_in(path: tuple) -> tuple[int, ...]:
    """The axes of a neuron's incoming weights; none for a leaf that is no kernel."""
    name = jax.tree_util.keystr(path)
    return () if "kernel" not in name else (0, 1) if "'out'" in name else (0,)


def max_norm(params: Any) -> Any:
    """The tree of sets."""

    def of(path: tuple, w: jax.Array) -> jbarons.Domain | None:
        axes = fan_in(path)
        return jbarons.per_row(jbarons.ball(w.shape[: len(axes)], RADIUS), axes) if axes else None

    return jax.tree.map_with_path(of, params)


def project(params: Any) -> Any:
    """The nearest parameters in those sets."""

    def of(path: tuple, w: jax.Array) -> jax.Array:
        if not (axes := fan_in(path)):
            return w
        return w * jnp.minimum(1, RADIUS * jax.lax.rsqrt(jnp.sum(w * w, axes, keepdims=True)))

    return jax.tree.map_with_path(of, params)


def optimizers(params: Any, rate: Any) -> dict[str, optax.GradientTransformation]:
    """The three that are compared."""
    adamw = optax.adamw(rate)
    return {
        "AdamW": adamw,
        "projected AdamW": projected(adamw, project),
        "constrain(AdamW)": jbarons.constrain(adamw, max_norm(params)),
    }


def training_step(loss: Callable, opt: optax.GradientTransformation) -> Any:
    """It gives up its parameters and state, as training loops do."""

    def step(params: Any, state: Any, text: jax.Array) -> tuple[Any, Any]:
        updates, state = opt.update(jax.grad(loss)(params, text), state, params)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1))


def batches(count: int, size: int, seed: int) -> np.ndarray:
    """Random stretches of the text."""
    text = np.frombuffer("".join(topics.values()).encode("ascii", "replace"), np.uint8)
    starts = np.random.default_rng(seed).integers(len(text) - CONTEXT, size=(count, size, 1))
    return text[starts + np.arange(CONTEXT + 1)].astype(np.int32)


def compiled(fn: Any, *args: Any) -> tuple[Any, float]:
    """The program, and the seconds to trace and compile it."""
    began = time.perf_counter()
    return fn.lower(*args).compile(), time.perf_counter() - began


def lines(layers: int, width: int, name: str) -> int:
    """Of the HLO of `update`, before XLA optimises it."""
    params = jax.eval_shape(lambda: model(layers, width)[1])
    opt = optimizers(params, 1e-3)[name]
    lowered = jax.jit(opt.update).lower(params, jax.eval_shape(opt.init, params), params)
    return lowered.as_text("hlo").count("\n")


def costs(layers: int, width: int, size: int) -> None:
    """Prints the times and sizes. The steps of the three take turns, to share any noise."""
    (loss, params), text = model(layers, width), jnp.asarray(batches(1, size, 0)[0])
    numbers, runs, rows = optax.tree.size(params), {}, {}
    for name, opt in optimizers(params, 1e-3).items():
        carry = jax.tree.map(jnp.copy, (project(params), opt.init(params)))
        step, seconds = compiled(training_step(loss, opt), *carry, text)
        more = lines(layers + 1, width, name) - lines(layers, width, name)
        runs[name], rows[name] = (step, carry), [seconds, more, optax.tree.size(carry[1]) / numbers]
    times: dict[str, list[float]] = {name: [] for name in runs}
    for name in list(runs) * 15:
        (step, carry), began = runs[name], time.perf_counter()
        runs[name] = step, jax.block_until_ready(step(*carry, text))
        times[name].append(time.perf_counter() - began)
    title = f"{layers} layers of width {width}, {numbers:,} parameters, {size} texts a batch"
    report.header(title, "", "compile, s", "HLO lines a layer", "copies in the state", "step, ms")
    for name, row in rows.items():
        report.row([name, *row, 1e3 * float(np.median(times[name]))])


def losses(layers: int, width: int, size: int, steps: int, rates: list[float]) -> None:
    """Prints the loss on fresh batches after a warm-up and a cosine decay from each rate."""
    (loss, params), texts = model(layers, width), batches(steps, size, 1)
    judge = jax.jit(lambda own: jax.lax.map(lambda t: loss(own, t), batches(16, 16, 2)).mean())
    report.header(f"Loss after {steps} steps, by peak rate", "", *map(str, rates))

    def train(name: str, rate: jax.Array) -> Any:
        schedule = optax.warmup_cosine_decay_schedule(0, 1, steps // 10, steps)
        opt = optimizers(params, lambda count: rate * schedule(count))[name]
        step, start = training_step(loss, opt), project(params)
        return jax.lax.scan(lambda c, t: (step(*c, t), None), (start, opt.init(start)), texts)[0][0]

    for name in ("projected AdamW", "constrain(AdamW)"):
        run = jax.jit(functools.partial(train, name))
        report.row([name, *(f"{judge(run(rate)):.4f}" for rate in rates)])


def many_leaves(count: int) -> None:
    """Prints the time to compile an update of one box over leaves of 25 different shapes."""
    params = [jnp.zeros((8 + i % 5, 16 + i % 25)) for i in range(count)]
    adam, box = optax.adam(1e-3), jbarons.box(-1, 1)
    report.header(f"One box over {count} leaves", "", "compile, s")
    for name, opt in [
        ("Adam", adam),
        ("constrain(Adam)", jbarons.constrain(adam, box)),
        ("barons", jbarons.barons(box)),
    ]:
        state = jax.eval_shape(opt.init, params)
        report.row([name, compiled(jax.jit(opt.update), params, state, params)[1]])


def main(arguments: list[str] | None = None) -> None:
    """Prints the tables that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="costs,losses,leaves", help="which tables")
    parser.add_argument("--layers", type=int, default=12)
    parser.add_argument("--width", type=int, default=64)
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.003, 0.01, 0.03])
    parser.add_argument("--leaves", type=int, default=500)
    args = parser.parse_args(arguments)
    jax.config.update("jax_enable_compilation_cache", False)
    print(report.machine())
    if "costs" in args.only:
        costs(args.layers, args.width, args.batch)
    if "losses" in args.only:
        losses(args.layers, args.width, args.batch, args.steps, args.rates)
    if "leaves" in args.only:
        many_leaves(args.leaves)


if __name__ == "__main__":
    main()
