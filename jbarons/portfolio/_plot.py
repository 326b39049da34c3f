"""The picture of a comparison."""

import io
from typing import Any

import numpy as np

from jbarons._extras import require
from jbarons.portfolio._backtest import Comparison
from jbarons.portfolio._run import breach
from jbarons.readers import Market

# BARONS, EG and Soft-Bayes often lie on top of UCRP, so they differ in width and dash too.
_STYLES: dict[str, dict[str, Any]] = {
    "barons": {"color": "#56B4E9", "linewidth": 4.0, "zorder": 1.9},
    "barons_adaptive": {"color": "#0072B2"},
    "custom": {"color": "#882255", "linewidth": 1.6},
    "buy_and_hold": {"color": "#999999"},
    "ucrp": {"color": "#E69F00", "linewidth": 0.8, "zorder": 2.2},
    "bcrp": {"color": "#000000"},
    "eg": {"color": "#CC79A7", "linestyle": "--", "zorder": 2.3},
    "ons": {"color": "#009E73"},
    "soft_bayes": {"color": "#D55E00", "linestyle": ":", "zorder": 2.3},
}
_DECADES = 100  # Wealth beyond 10^±100 is off the chart.


def wealth_plot(market: Market, result: Comparison, fee: float, capped: bool) -> bytes:
    """A PNG of each algorithm's wealth over time, on a log scale."""
    figure = require("matplotlib.figure", "--out").Figure((9, 5), dpi=130, layout="constrained")
    axes = figure.subplots()
    times: Any = np.arange(len(market.relatives) + 1)
    if market.dates:
        times = np.array([date[:19] for date in market.dates], "datetime64[s]")
        dates = require("matplotlib.dates", "--out")
        axes.xaxis_date()
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.set_xlabel("period")
        axes.locator_params(axis="x", integer=True)
    for name, run in sorted(result.portfolios.items(), key=lambda item: -item[1].log_wealth[-1]):
        decades = np.append(0, run.log_wealth)[-len(times) :] / np.log(10)
        wealth = 10 ** np.where(np.abs(decades) < _DECADES, decades, np.nan)
        style = {"linewidth": 1.0, "marker": "." if len(times) < 30 else None, **_STYLES[name]}
        remark = breach(name, result.max_violation[name], capped)
        remark = remark and f"\n({remark})"
        axes.plot(times, wealth, label=f"{name}  {run.wealth:.4g}{remark}", **style)
    axes.set(yscale="log", ylabel="wealth, from 1")
    low, high = axes.get_ylim()
    if low > 1e-4 and high < 1e6:
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}" if high < 1000 * low else "")
        if high >= 10 * low:
            axes.yaxis.get_minor_locator().set_params(subs=(2, 5))
    costs = f"fees of {100 * fee:g}% of the value traded" if fee else "no trading costs"
    axes.set_title(f"{len(market.assets)} assets, {costs}", loc="left")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(title="final wealth", loc="outside right upper", frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()
