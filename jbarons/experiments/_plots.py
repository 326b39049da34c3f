"""Figures of results. They are drawn without pyplot, so they need no screen."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from jbarons._extras import require
from jbarons.experiments._result import Result, standard_error
from jbarons.readers._text import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LABELS = {
    "regret": {
        "title": "Regret",
        "xlabel": "round",
        "ylabel": "regret against the best fixed point",
    },
    "time": {"title": "Regret against wall time", "xlabel": "seconds a seed", "xscale": "log"},
    "dynamic": {
        "title": "Dynamic regret",
        "xlabel": "round",
        "ylabel": "regret against each window's best point",
    },
    "refreshes": {
        "title": "Hessian refreshes",
        "xlabel": "round",
        "ylabel": "refreshes so far",
        "xscale": "log",
    },
}


def plot(
    results: Result | Iterable[Result], *, title: str | None = None, loglog: bool = False
) -> Any:
    """Draws regret against rounds and against wall time, and Hessian refreshes against rounds.

    Each curve is a mean over seeds, at the result's best grid point. Bands are 95% confidence
    intervals of that mean. The last panel is left out if no optimizer counts refreshes.
    Results with a ``window`` add a panel of dynamic regret.

    Args:
        results: One result, or several of the same problem.
        title: By default, the first result's problem.
        loglog: Logarithmic axes, on which a rate of growth is a slope. The legend then has each
            regret's slope over the last nine tenths of the run. If a regret is not positive, its
            axis is linear around zero.

    Returns:
        A ``matplotlib.figure.Figure``. Its ``savefig`` writes a file, and a notebook shows it.

    Example:
        >>> import optax
        >>> from jbarons.experiments import run, stochastic_linear
        >>> result = run(stochastic_linear(dim=2), optax.sgd(0.01), rounds=20, seeds=3)
        >>> [axes.get_title() for axes in plot(result).axes]
        ['Regret', 'Regret against wall time']
    """
    listed = [results] if isinstance(results, Result) else list(results)
    if not listed or not all(isinstance(result, Result) for result in listed):
        raise ValueError("plot takes a Result or a list of them; of a dict, pass its values()")
    names = ["regret", "time"]
    names += ["dynamic"] * any(result.intervals is not None for result in listed)
    names += ["refreshes"] * any("refreshes" in result.diagnostics for result in listed)
    panels = len(names)
    figure = _figure_class()(figsize=(4.4 * panels, 4.2), dpi=130, layout="constrained")
    axes = dict(zip(names, figure.subplots(1, panels), strict=True))
    for k, result in enumerate(listed):
        style = {"color": _COLORS[k % len(_COLORS)], "linestyle": _DASHES[k % len(_DASHES)]}
        _draw(axes, result, min(0.2, 0.6 / len(listed)), loglog, **style)

    for name, panel in axes.items():
        panel.set(**_LABELS[name])
        if name == "refreshes":
            panel.set_yscale("symlog", linthresh=1, linscale=0.5)
            panel.set_ylim(bottom=0)
        elif loglog:
            _make_logarithmic(panel)
    axes["time"].sharey(axes["regret"])
    for panel in axes.values():
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    settings = listed[0].settings
    seeds = len(settings["seeds"])
    default = f"{settings['problem']}, {seeds} seed{'s' * (seeds > 1)}"
    figure.suptitle(title or printable(default), parse_math=False)
    columns = min(len(listed), panels + 1)
    for text in figure.legend(loc="outside lower center", ncols=columns, frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _draw(axes: dict[str, Any], result: Result, shade: float, slope: bool, **style: Any) -> None:
    best = result.best
    regret, chosen = result.regret[best], result.settings["grid"][best]
    mean = regret.mean(axis=0)
    notes = [f"{name} {value:.3g}" for name, value in chosen.items()]
    late = result.rounds >= result.rounds[-1] / 10
    if not np.isfinite(mean[-1]):
        notes.append("infinite regret")
    elif result.outside[best]:
        notes.append("left the set")
    elif not result.certified[best]:
        notes.append("a lower bound")
    elif slope and late.sum() > 1 and np.all(mean[late] > 0):
        fit = np.polyfit(np.log(result.rounds[late]), np.log(mean[late]), 1)
        notes.append(f"slope {fit[0]:.2f}")
    name = printable(result.settings["optimizer"]) + (f" ({', '.join(notes)})" if notes else "")

    def band(panel: str, x: np.ndarray, curves: np.ndarray, label: str | None = None) -> None:
        mean = curves.mean(axis=0)
        axes[panel].plot(x, mean, label=label, **style)
        if len(curves) > 1:
            half = special.stdtrit(len(curves) - 1, 0.975) * standard_error(curves)
            edges = mean - half, mean + half
            axes[panel].fill_between(x, *edges, color=style["color"], alpha=shade, lw=0)

    band("regret", result.rounds, regret, name)
    band("time", result.seconds / result.violation.size, regret)
    if result.intervals is not None:
        dynamic = result.dynamic_regret[best]
        band("dynamic", result.intervals.span[: dynamic.shape[1], 1], dynamic)
    if "refreshes" in result.diagnostics:
        refreshes = result.diagnostics["refreshes"][best].mean(axis=0)
        axes["refreshes"].plot(result.rounds, refreshes, **style)


def _make_logarithmic(panel: Any) -> None:
    values = np.concatenate([line.get_ydata() for line in panel.lines])
    values = values[np.isfinite(values)]
    panel.set_xscale("log")
    if values.size and values.min() > 0:
        panel.set(yscale="log", ylim=(values.min() / 2, values.max() * 2))
    elif values.any():
        panel.set_yscale("symlog", linthresh=np.abs(values).max() / 1000)


def _figure_class() -> type:
    figure = require("matplotlib.figure", "Plotting").Figure

    class Picture(figure):  # type: ignore[valid-type, misc]
        """A figure that a notebook shows even if pyplot was never imported."""

        def _repr_png_(self) -> bytes:
            return png(self)

    return Picture


def png(figure: Any) -> bytes:
    """The figure as the content of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
