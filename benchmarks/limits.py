"""`subject_to` beside SLSQP and beside ascent on the multipliers, on scikit-learn's data.

python -m benchmarks.limits [--only exact batches spread time] [--tuning] [--smoke]
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree
from sklearn import datasets

import jbarons
from benchmarks.report import header, machine, row
from benchmarks.timing import timed
from jbarons._compat import enable_x64

STEPS, BATCH, SEEDS = 4000, 64, 5
RATE = 0.02  # Adam's peak rate, for both methods and every problem.
ALLOWED = 0.05  # The share by which a run on batches may end over a limit.
ASCENT_RATES = np.logspace(-4, 1, 11)
PROPORTIONS = (0.0, 10.0, 100.0, 1000.0)  # The proportional gain over the rate of ascent.


class Problem(NamedTuple):
    """Least `loss` with `values` at most `upper`. Both take the parameters and rows of the data."""

    loss: Callable
    values: Callable
    upper: np.ndarray
    start: Any
    rows: int


class End(NamedTuple):
    """A run's last parameters, their loss, and the largest share by which they are over a limit."""

    params: jax.Array
    loss: jax.Array
    over: jax.Array


def table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A bundled data set, with standard columns and a column of ones."""
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    x = x / 16 if name == "digits" else (x - x.mean(0)) / x.std(0)
    return np.c_[x, np.ones(len(x))].astype(np.float32), y


def entropy(w: jax.Array, x: Any, y: Any, rows: jax.Array) -> jax.Array:
    """Each row's cross-entropy under a linear classifier."""
    logits = jnp.asarray(x)[rows] @ w
    return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.asarray(y)[rows])


def among(values: jax.Array, members: np.ndarray, rows: jax.Array) -> jax.Array:
    """An unbiased estimate of each group's mean, where `members` has a column for each group."""
    return values @ jnp.asarray(members / members.mean(0), values.dtype)[rows] / len(rows)


def ridge(w: jax.Array, weight: float = 1e-3) -> jax.Array:
    return weight * jnp.sum(w**2)


def fitted(loss: Callable, start: np.ndarray, steps: int) -> np.ndarray:
    """The parameters after so many steps of Adam."""
    opt = optax.adam(RATE)

    def step(_: int, carry: tuple) -> tuple:
        updates, state = opt.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + updates, state

    return np.asarray(jax.lax.fori_loop(0, steps, step, (jnp.asarray(start), opt.init(start)))[0])


def blank(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.zeros((x.shape[1], y.max() + 1), np.float32)


def fairness(name: str, column: int, share: float) -> Problem:
    """Two groups' mean scores may differ by a share of what they do with no limit."""
    x, y = table(name)
    y, group = (y > np.median(y) if name == "diabetes" else y).astype(int), x[:, column] > 0
    members, everyone = np.c_[group, ~group], jnp.arange(len(x))

    def loss(w: jax.Array, rows: jax.Array) -> jax.Array:
        return entropy(w, x, y, rows).mean() + ridge(w)

    def values(w: jax.Array, rows: jax.Array) -> jax.Array:
        means = among(jnp.asarray(x)[rows] @ (w[:, 1] - w[:, 0]), members, rows)
        return jnp.stack([means[0] - means[1], means[1] - means[0]])

    free = values(jnp.asarray(fitted(lambda w: loss(w, everyone), blank(x, y), 500)), everyone)
    return Problem(loss, values, np.full(2, share * float(free.max())), blank(x, y), len(x))


def class_caps(name: str, cap: float) -> Problem:
    """The least weights with which each class's loss is under a cap."""
    x, y = table(name)
    members = np.eye(y.max() + 1)[y]
    return Problem(
        lambda w, rows: ridge(w, 0.5),
        lambda w, rows: among(entropy(w, x, y, rows), members, rows),
        np.full(y.max() + 1, cap),
        blank(x, y),
        len(x),
    )


def miss_rate(name: str, label: int, cap: float) -> Problem:
    """The least loss on the other classes, with a cap on one's (Neyman and Pearson's problem)."""
    x, y = table(name)
    members = np.c_[y != label, y == label]
    return Problem(
        lambda w, rows: among(entropy(w, x, y, rows), members, rows)[0] + ridge(w, 1e-2),
        lambda w, rows: among(entropy(w, x, y, rows), members, rows)[1:],
        np.array([cap]),
        blank(x, y),
        len(x),
    )


def kl_budget(name: str, budget: float) -> Problem:
    """Fine-tunes on all classes a model that has not seen the last, within a mean KL divergence."""
    x, y = table(name)
    seen = jnp.flatnonzero(y < y.max())
    reference = fitted(lambda w: entropy(w, x, y, seen).mean() + ridge(w), blank(x, y), 30)

    def values(w: jax.Array, rows: jax.Array) -> jax.Array:
        old, new = (jax.nn.log_softmax(jnp.asarray(x)[rows] @ own) for own in (reference, w))
        return jnp.sum(jnp.exp(old) * (old - new), 1).mean()[None]

    def loss(w: jax.Array, rows: jax.Array) -> jax.Array:
        return entropy(w, x, y, rows).mean() + ridge(w)

    return Problem(loss, values, np.array([budget]), reference, len(x))


def memory(name: str, old_classes: int) -> Problem:
    """A-GEM's row: learns new classes, while the loss on the old ones must not rise."""
    x, y = table(name)
    members, everyone = np.c_[y >= old_classes, y < old_classes], jnp.arange(len(x))

    def losses(w: jax.Array, rows: jax.Array) -> jax.Array:
        return among(entropy(w, x, y, rows), members, rows)

    start = fitted(lambda w: losses(w, everyone)[1] + ridge(w), blank(x, y), 30)
    return Problem(
        lambda w, rows: losses(w, rows)[0] + ridge(w),
        lambda w, rows: losses(w, rows)[1:],
        np.asarray(losses(jnp.asarray(start), everyone)[1:], float),
        start,
        len(x),
    )


def group_errors(column: int, share: float) -> Problem:
    """The least weights of a regression whose error in each quarter of the patients is capped."""
    x, y = table("diabetes")
    y = ((y - y.mean()) / y.std()).astype(np.float32)
    members = np.eye(4)[np.argsort(np.argsort(x[:, column], kind="stable")) * 4 // len(x)]

    def values(w: jax.Array, rows: jax.Array) -> jax.Array:
        return among((jnp.asarray(x)[rows] @ w - jnp.asarray(y)[rows]) ** 2, members, rows)

    best = values(jnp.asarray(np.linalg.lstsq(x, y)[0]), jnp.arange(len(x)))
    upper, start = share * np.asarray(best, float), np.zeros(x.shape[1], np.float32)
    return Problem(lambda w, rows: ridge(w, 0.5), values, upper, start, len(x))


# The constants of `subject_to` were chosen on these, which `--tuning` runs.
TUNING = {
    "Fairness gap, breast cancer": functools.partial(fairness, "breast_cancer", 1, 0.3),
    "A cap on each class, wine": functools.partial(class_caps, "wine", 0.1),
    "One class's loss, digits": functools.partial(miss_rate, "digits", 8, 0.1),
    "KL budget, wine": functools.partial(kl_budget, "wine", 0.1),
    "A-GEM's row, iris": functools.partial(memory, "iris", 2),
    "A cap on each group, diabetes": functools.partial(group_errors, 0, 1.2),
}
REPORTED = {
    "Fairness gap, diabetes": functools.partial(fairness, "diabetes", 0, 0.5),
    "A cap on each class, digits": functools.partial(class_caps, "digits", 0.3),
    "One class's loss, breast cancer": functools.partial(miss_rate, "breast_cancer", 0, 0.04),
    "KL budget, digits": functools.partial(kl_budget, "digits", 0.05),
    "A-GEM's row, digits": functools.partial(memory, "digits", 5),
}


def ours(optimizer: Any, upper: Any, strict: bool = False) -> tuple[Callable, Callable]:
    """A method is `init(params)`, and `step(loss, values, params, state)`."""
    opt = jbarons.subject_to(optimizer, upper, strict=strict)

    def step(loss: Callable, values: Callable, params: Any, state: Any) -> tuple:
        updates, state = opt.update(jax.grad(loss)(params), state, params, constraint_fn=values)
        return optax.apply_updates(params, updates), state

    return opt.init, step


def ascent(optimizer: Any, upper: Any, rate: Any, proportion: Any) -> tuple[Callable, Callable]:
    """Ascent on the multipliers with a proportional term. It takes one reverse pass in all."""

    def step(loss: Callable, values: Callable, params: Any, state: Any) -> tuple:
        def lagrangian(params: Any) -> tuple:
            excess = values(params) - upper
            total = jax.nn.relu(state[0] + rate * excess)
            weights = jax.lax.stop_gradient(jax.nn.relu(total + proportion * rate * excess))
            return loss(params) + weights @ excess, total

        grads, total = jax.grad(lagrangian, has_aux=True)(params)
        updates, inner = optimizer.update(grads, state[1], params)
        return optax.apply_updates(params, updates), (total, inner)

    return lambda params: (jnp.zeros(len(upper)), optimizer.init(params)), step


def adam(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(RATE, steps))


def train(problem: Problem, method: tuple, steps: int, seed: Any = None) -> End:
    """Runs a method. A seed draws each batch independently.

    Without a seed each step sees the whole data, and `over` has an entry for each step.
    """
    (init, step), everyone = method, jnp.arange(problem.rows)

    def over(params: Any) -> jax.Array:
        return jnp.max((problem.values(params, everyone) - problem.upper) / problem.upper)

    def advance(carry: tuple, rows: Any) -> tuple:
        rows = everyone if seed is None else rows
        own = (functools.partial(fn, rows=rows) for fn in (problem.loss, problem.values))
        carry = step(*own, *carry)
        return carry, over(carry[0]) if seed is None else None

    key = jax.random.key(0 if seed is None else seed)
    batches = jax.random.randint(key, (steps, BATCH), 0, problem.rows)
    start = jnp.asarray(problem.start)
    overs: Any
    (params, _), overs = jax.lax.scan(advance, (start, init(start)), batches)
    return End(params, problem.loss(params, everyone), overs if seed is None else over(params))


def slsqp(problem: Problem) -> float:
    """The least loss on the whole data, in float64."""
    with enable_x64():
        start, shaped = ravel_pytree(jnp.asarray(problem.start, float))
        everyone = jnp.arange(problem.rows)

        def slack(w: jax.Array) -> jax.Array:
            return 1 - problem.values(shaped(w), everyone) / problem.upper

        result = scipy.optimize.minimize(
            jax.jit(jax.value_and_grad(lambda w: problem.loss(shaped(w), everyone))),
            np.asarray(start),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": jax.jit(slack), "jac": jax.jit(jax.jacrev(slack))},
            options={"maxiter": 1000, "ftol": 1e-7},
        )
    if not result.success:
        raise RuntimeError(f"SLSQP failed: {result.message}")
    return float(result.fun)


def percent(share: Any) -> str:
    return f"{100 * float(share):+.2g}%"


def exact(problems: dict[str, Problem], steps: int) -> None:
    columns = "SLSQP's loss", "loss over it", "over a limit"
    strict = "strict: loss over it", "first feasible step", "violations after it"
    header("On the whole data", "problem", *columns, *strict)
    for name, problem in problems.items():
        best = slsqp(problem)
        _, loss, overs = train(problem, ours(adam(steps), problem.upper), steps)
        _, safe, kept = train(problem, ours(adam(steps), problem.upper, strict=True), steps)
        first = int(np.argmax(kept <= 0))
        shares = map(percent, (loss / best - 1, overs[-1], safe / best - 1))
        row([name, best, *shares, first + 1, int(np.sum(kept[first:] > 0))])


def batches(problems: dict[str, Problem], steps: int, seeds: int) -> None:
    """The rival's setting has the least mean loss of those whose every seed is within `ALLOWED`."""
    columns = "loss", "most over a limit", "the rival's loss", "its most over", "its rate, gain"
    header(f"On batches of {BATCH}", "problem", *columns, "loss over the rival's")
    grid = np.array(list(itertools.product(ASCENT_RATES, PROPORTIONS)), np.float32)
    for name, problem in problems.items():

        def run(setting: Any = None, problem: Problem = problem) -> tuple:
            given = adam(steps), problem.upper
            method = ours(*given) if setting is None else ascent(*given, *setting)
            ends = jax.vmap(lambda s: train(problem, method, steps, s))(jnp.arange(seeds))
            return ends.loss.mean(), ends.over.max()

        (loss, over), (losses, overs) = jax.jit(run)(), jax.lax.map(run, grid)
        best = np.lexsort((losses, np.maximum(overs, ALLOWED)))[0]
        setting = f"{grid[best, 0]:.2g}, {grid[best].prod():.2g}"
        rival = float(losses[best]), percent(overs[best]), setting
        row([name, float(loss), percent(over), *rival, percent(loss / losses[best] - 1)])


def spread(problems: dict[str, Problem], steps: int, seeds: int) -> None:
    """Sets the runs' scatter beside the standard error of the mean of all a run's batches."""
    columns = "mean over a limit", "deviation", "most", "the batches' standard error"
    header(f"The scatter of {seeds} other seeds", "problem", *columns)
    for name, problem in problems.items():
        method = ours(adam(steps), problem.upper)
        run = functools.partial(train, problem, method, steps)
        ends = jax.jit(jax.vmap(run))(SEEDS + jnp.arange(seeds))
        each = jax.vmap(problem.values, (None, 0))(
            ends.params[0], jnp.arange(problem.rows)[:, None]
        )
        error = np.max(each.std(0) / problem.upper) / (steps * BATCH) ** 0.5
        shares = ends.over.mean(), ends.over.std(), ends.over.max(), error
        row([name, *map(percent, shares)])


def step_time(width: int, batch: int) -> list:
    """A step on a network, with a cap on the loss of old data or of one class in the same batch."""
    x, y = table("digits")
    keys = jax.random.split(jax.random.key(0), 3)
    shapes = (x.shape[1], width), (width, width), (width, 10)
    start = [jax.random.normal(k, s) / s[0] ** 0.5 for k, s in zip(keys, shapes, strict=True)]
    data = np.random.default_rng(0).integers(len(x), size=(20, 2, batch))

    def losses(params: list, rows: jax.Array) -> jax.Array:
        logits = jax.nn.relu(jax.nn.relu(jnp.asarray(x)[rows] @ params[0]) @ params[1]) @ params[2]
        return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.asarray(y)[rows])

    def seconds(method: tuple, shared: bool) -> float:
        def advance(carry: tuple, rows: jax.Array) -> tuple:
            def values(params: list) -> jax.Array:
                if shared:
                    return among(losses(params, rows[0]), (y == 8)[:, None], rows[0])
                return losses(params, rows[1]).mean()[None]

            return method[1](lambda p: losses(p, rows[0]).mean(), values, *carry), None

        def run(params: list, data: jax.Array) -> tuple:
            return jax.lax.scan(advance, (params, method[0](params)), data)[0]

        return timed(run, start, data).seconds / len(data)

    given, cells = (optax.adam(1e-3), np.array([0.1])), []
    for shared in (False, True):
        own, rival = seconds(ours(*given), shared), seconds(ascent(*given, 0.01, 10.0), shared)
        cells += [1e3 * own, 1e3 * rival, own / rival]
    return [sum(leaf.size for leaf in start), batch, *cells]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parts = ["exact", "batches", "spread", "time"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tuning", action="store_true", help="the problems that set the constants")
    parser.add_argument("--smoke", action="store_true", help="one small problem, briefly")
    args = parser.parse_args(argv)
    print(machine())
    makers = list((TUNING if args.tuning else REPORTED).items())[: 1 if args.smoke else None]
    problems = {name: make() for name, make in makers if args.only != ["time"]}
    steps, seeds = (200, 2) if args.smoke else (STEPS, SEEDS)
    if "exact" in args.only:
        exact(problems, steps)
    if "batches" in args.only:
        batches(problems, steps, seeds)
    if "spread" in args.only:
        spread(problems, steps, 4 * seeds)
    if "time" in args.only:
        columns = "ms", "the rival's", "ratio"
        titles = (f"{kind} batch: {c}" for kind in ("own", "same") for c in columns)
        header("A step with one limit", "weights", "batch", *titles)
        row(step_time(16 if args.smoke else 964, 256))


if __name__ == "__main__":
    main()
