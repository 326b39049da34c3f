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


def plot(results: Result | Iterable[Result], *, title: str | None = None) -> Any:
    """Draws regret against rounds and against wall time, and Hessian refreshes against rounds.

    Each curve is a mean over seeds, at the result's best grid point. Bands are 95% confidence
    intervals of that mean. The last panel is left out if no optimizer counts refreshes.

    Args:
        results: One result, or several of the same problem.
        title: By default, the first result's problem.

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
    panels = 3 if any("refreshes" in result.diagnostics for result in listed) else 2
    figure = _figure_class()(figsize=(4.4 * panels, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots(1, panels)
    for k, result in enumerate(listed):
        style = {"color": _COLORS[k % len(_COLORS)], "linestyle": _DASHES[k % len(_DASHES)]}
        _draw(axes, result, min(0.2, 0.6 / len(listed)), **style)

    axes[0].set(title="Regret", xlabel="round", ylabel="regret against the best fixed point")
    axes[1].set(title="Regret against wall time", xlabel="seconds a seed", xscale="log")
    axes[1].sharey(axes[0])
    if panels == 3:
        axes[2].set(title="Hessian refreshes", xlabel="round", ylabel="refreshes so far")
        axes[2].set_xscale("log")
        axes[2].set_yscale("symlog", linthresh=1, linscale=0.5)
        axes[2].set_ylim(bottom=0)
    for panel in axes:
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


def _draw(axes: Any, result: Result, shade: float, **style: Any) -> None:
    best = result.best
    regret, chosen = result.regret[best], result.settings["grid"][best]
    mean = regret.mean(axis=0)
    notes = [f"{name} {value:.3g}" for name, value in chosen.items()]
    if not np.isfinite(mean[-1]):
        notes.append("infinite regret")
    elif not result.certified[best]:
        notes.append("a lower bound")
    name = printable(result.settings["optimizer"]) + (f" ({', '.join(notes)})" if notes else "")
    seconds = result.seconds / result.violation.size
    for panel, x in zip(axes[:2], (result.rounds, seconds), strict=True):
        panel.plot(x, mean, label=name if panel is axes[0] else None, **style)
        if len(regret) > 1:
            half = special.stdtrit(len(regret) - 1, 0.975) * standard_error(regret)
            panel.fill_between(x, mean - half, mean + half, color=style["color"], alpha=shade, lw=0)
    if "refreshes" in result.diagnostics:
        axes[2].plot(result.rounds, result.diagnostics["refreshes"][best].mean(axis=0), **style)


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
