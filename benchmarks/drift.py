"""`barons` with its defaults on streams that change or have heavy tails.

    python -m benchmarks.drift [--only linear|quadratic|spikes|real] [--smoke]

OGD projects exactly, and is tuned on the very draw that it is judged on. The real streams need
river and statsmodels.
"""

import argparse
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from scipy import signal

import jbarons
from benchmarks import report, streams
from benchmarks.peers import Constraints, daqp_projection
from benchmarks.timing import tune, unit_rows

DIM, ROWS = 20, 100


def _stretches(count: int, rng: np.random.Generator, rounds: int) -> np.ndarray:
    return rng.normal(size=(count, DIM))[np.arange(rounds) * count // rounds]


def _drifting(rng: np.random.Generator, rounds: int) -> np.ndarray:
    """A random walk that forgets its direction in about 1000 rounds."""
    return signal.lfilter([1], [1, -0.999], rng.normal(size=(rounds + 3000, DIM)), axis=0)[3000:]


def _rotating(rng: np.random.Generator, rounds: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(rounds) / 1500
    return np.column_stack([np.cos(angle), np.sin(angle)]) @ rng.normal(size=(2, DIM))


PATHS: dict[str, Callable] = {
    "6 stretches": functools.partial(_stretches, 6),
    "40 stretches": functools.partial(_stretches, 40),
    "drifting": _drifting,
    "rotating": _rotating,
}


def _draw(path: Callable, draw: int, rounds: int) -> tuple:
    """A polytope's rows, a unit vector for each round, and noise of length about 1."""
    rng = np.random.default_rng(draw)
    heading, noise = path(rng, rounds), rng.normal(size=(rounds, DIM)) / DIM**0.5
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    return unit_rows(ROWS, DIM, draw), heading, noise


@jax.jit
def _ours(domain: jbarons.Domain, curvature: float, offsets: jax.Array) -> jax.Array:
    """The points played on the gradients curvature·x + offset."""
    opt, start = jbarons.barons(domain), 0 * offsets[0]

    def step(carry: tuple, offset: jax.Array) -> tuple[tuple, jax.Array]:
        x, state = carry
        updates, state = opt.update(curvature * x + offset, state, x)
        return (x + updates, state), x

    return jax.lax.scan(step, (start, opt.init(start)), offsets)[1]


def _descent(rows: np.ndarray, curvature: float, offsets: np.ndarray, rate: float) -> np.ndarray:
    project, played = daqp_projection(Constraints(rows, np.ones(ROWS)), DIM), [np.zeros(DIM)]
    for offset in offsets[:-1]:
        x = played[-1]
        projected = project(rate * (curvature * x + offset) - x)
        played.append(x if projected is None else projected)
    return np.array(played)


def _ratio(rows: np.ndarray, curvature: float, offsets: np.ndarray, cost: Callable) -> float:
    """Our cost over that of OGD at its best constant step."""
    ours = np.asarray(_ours(jbarons.polytope(rows, np.ones(ROWS)), curvature, offsets), float)
    return float(cost(ours) / tune(lambda a: cost(_descent(rows, curvature, offsets, a)), 0.125)[1])


def gain_ratio(path: Callable, draw: int, rounds: int) -> float:
    """On linear losses whose mean has length ½."""
    rows, heading, noise = _draw(path, draw, rounds)
    gradients = heading / 2 + noise
    return _ratio(rows, 0.0, gradients, lambda played: np.sum(played * gradients))


def regret_ratio(length: float, path: Callable, draw: int, rounds: int) -> float:
    """On ½‖x − c‖², for a moving c of this length. The comparator is c's projection."""
    rows, heading, noise = _draw(path, draw, rounds)
    project, targets = daqp_projection(Constraints(rows, np.ones(ROWS)), DIM), length * heading
    least = np.sum((np.array([project(-c) for c in targets]) - targets) ** 2)
    return _ratio(rows, 1.0, noise - targets, lambda x: np.sum((x - targets) ** 2) - least)


def _table(title: str, ratios: dict[str, Callable], draws: Sequence[int], rounds: int) -> None:
    report.header(f"{title}: median, least and most of {len(draws)} draws", "losses", *PATHS)
    for name, ratio in ratios.items():
        found = ([ratio(path, draw, rounds) for draw in draws] for path in PATHS.values())
        report.row([name, *(f"{np.median(a):.2f} ({min(a):.2f} to {max(a):.2f})" for a in found)])


def linear(draws: Sequence[int], rounds: int) -> None:
    _table("Gain ÷ tuned OGD's", {"linear": gain_ratio}, draws, rounds)


def quadratic(draws: Sequence[int], rounds: int) -> None:
    places = {"optimum inside": 0.7, "optimum outside": 3.0}
    ratios: dict = {name: functools.partial(regret_ratio, far) for name, far in places.items()}
    _table("Dynamic regret ÷ tuned OGD's", ratios, draws, rounds)


def spike_regrets(chance: float, draw: int, rounds: int) -> tuple[float, float]:
    """Ours and AdaGrad's on [−1, 1], where the gradient is −1 or, rarely, 2/chance."""
    rare = np.random.default_rng(draw).random(rounds) < chance
    gradients, played = np.where(rare, 2 / chance, -1.0), [0.0]
    for step in (gradients / np.sqrt(np.cumsum(gradients**2)))[:-1].tolist():
        played.append(min(max(played[-1] - step, -1), 1))
    ours = np.asarray(_ours(jbarons.box([-1], [1]), 0.0, gradients[:, None]), float)[:, 0]
    return gradients @ ours + abs(gradients.sum()), gradients @ played + abs(gradients.sum())


def spikes(draws: Sequence[int], rounds: int) -> None:
    draws = range(draws[0], draws[0] + 4 * len(draws))
    title = f"Mean regret with rare large gradients, over {len(draws)} draws"
    report.header(title, "chance", "barons", "AdaGrad", "ratio", "worst draw's ratio")
    for chance in 0.03, 0.01, 0.003:
        ours, peer = np.array([spike_regrets(chance, n, rounds * 5 // 3) for n in draws]).T
        report.row([chance, ours.mean(), peer.mean(), ours.sum() / peer.sum(), max(ours / peer)])


def _real_streams() -> Iterator[tuple[str, streams.Stream]]:
    from river import datasets
    from statsmodels.datasets import co2

    def boxed(features: np.ndarray, targets: np.ndarray, bound: float) -> streams.Stream:
        dim = features.shape[1]
        sides = Constraints(np.zeros((0, dim)), np.zeros(0), lower=-bound, upper=bound)
        domain = jbarons.box(np.full(dim, -bound), bound)
        return streams.Stream(domain, sides, np.zeros(dim), streams.SQUARE, features, targets)

    polls = np.array([[*list(x.values())[1:], y] for x, y in datasets.TrumpApproval()])
    polls -= polls[:, :-1].mean(axis=1, keepdims=True)  # On the simplex the loss is the same.
    sides = Constraints(np.zeros((0, 5)), np.zeros(0), np.ones((1, 5)), np.ones(1), lower=0.0)
    where = jbarons.simplex(5), sides, np.full(5, 0.2)
    yield "approval polls", streams.Stream(*where, streams.SQUARE, polls[:, :-1], polls[:, -1])

    level = co2.load_pandas().data["co2"].to_numpy()
    week = np.flatnonzero(np.isfinite(level))
    angles = 2 * np.pi * week[:, None] * np.array([1, 2]) / 52.18
    seasons = np.column_stack([np.ones(len(week)), np.cos(angles), np.sin(angles)])
    yield "weekly CO₂", boxed(seasons, level[week] - level[0], 100.0)

    flow = np.array([y for _, y in datasets.WaterFlow()]) / 100
    lags = np.lib.stride_tricks.sliding_window_view(flow, 4)
    yield "hourly water flow", boxed(lags[:, :-1], lags[:, -1], 1.0)


def real(*_: object) -> None:
    columns = "rounds", "barons", "with forgetting=0.0", "tuned OGD", "ratio"
    report.header("Total squared loss on real streams", "stream", *columns)
    for name, stream in _real_streams():
        ours = []
        for forgetting in None, 0.0:
            opt = jbarons.barons(stream.domain, forgetting=forgetting)
            predictions = np.asarray(streams.play(opt, *stream[2:])[0], float)
            ours.append(float(streams.losses(stream.link, predictions, stream.targets).sum()))
        first, rounds = 1 / np.mean(np.sum(stream.features**2, axis=1)), len(stream.targets)
        peer = min(streams.best_descents(functools.partial(streams.descent, stream), rounds, first))
        report.row([name, rounds, *ours, peer, ours[0] / peer])


def main(argv: list[str] | None = None) -> None:
    """Prints Markdown tables."""
    tables: dict[str, Callable] = {f.__name__: f for f in (linear, quadratic, spikes, real)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=list(tables))
    parser.add_argument("--smoke", action="store_true", help="use one short draw")
    args = parser.parse_args(argv)
    print(f"{report.machine()}. In float32.")
    for name, table in tables.items():
        if args.only in (None, name):
            table(*((range(100, 101), 200) if args.smoke else (range(100, 103), 6000)))


if __name__ == "__main__":
    main()
