"""The two entry points: one strategy over a market's history, or several side by side."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jbarons.portfolio._accounts import Portfolio
from jbarons.portfolio._inputs import as_market
from jbarons.portfolio._run import Backtest
from jbarons.portfolio._strategies import Factory

ALGORITHMS = (
    "barons",
    "barons_adaptive",
    "buy_and_hold",
    "ucrp",
    "bcrp",
    "eg",
    "ons",
    "soft_bayes",
)
_MAX_DEFAULT_ONS_ASSETS = 200


class Comparison(NamedTuple):
    """Several strategies on one market. Each dictionary has the algorithms' names as keys.

    Attributes:
        portfolios: What each held and earned.
        regret: The log wealth of the BCRP less each one's own, both net of fees.
        max_violation: The most by which each broke a limit; negative if it stayed inside.
        duality_gap: No fixed weights within the limits beat the BCRP's log wealth by more,
            before fees.

    Example:
        >>> compare([[1.0, 1.2], [1.1, 0.9]], algorithms=["bcrp"]).regret
        {'bcrp': 0.0}
    """

    portfolios: dict[str, Portfolio]
    regret: dict[str, float]
    max_violation: dict[str, float]
    duality_gap: float


def select(
    market: Any,
    limits: Any = None,
    *,
    kind: str = "relatives",
    percent: bool | None = None,
    eta: float | None = None,
    fee: float = 0.0,
    turnover: float | None = None,
    short: bool = False,
    unlisted: str = "cash",
    optimizer: Factory | None = None,
) -> Portfolio:
    """Online portfolio selection with BARONS, or with any optimizer, under hard limits.

    A period's weights depend only on the periods before it, and on the number of periods.

    Args:
        market: A (T, d) array or a DataFrame, a file's path, or a `jbarons.readers.Market`.
        limits: A domain of the d weights, a list of domains that all hold, or a dict from dates
            to those. Each entry of a dict holds from its date, or its period counted from 0,
            until the next. That the weights sum to 1 goes without saying.
        kind: What the market holds, unless it is a Market: ``"relatives"`` (1.01 for a gain of
            1%), ``"prices"`` or ``"returns"``.
        percent: Whether a return of 1 is a gain of 1%. By default an array holds fractions, and a
            file or DataFrame is judged by its values, and refused if they could be either.
        eta: The step size. The default is Theorem 2's, √(ν·log(T)/T), where ν counts the
            inequalities: d without limits. It keeps the regret of the order of √(νT log T).
        fee: The share of the value traded that is paid, counted from the weights as they have
            drifted.
        turnover: The most that a period's absolute trades may sum to, as a share of the wealth.
        short: Whether weights may be negative. The limits must then bound them.
        unlisted: ``"cash"`` lets an asset be held, as cash, before it lists and after it leaves.
            ``"exclude"`` gives it no weight then. The market is a table with gaps.
        optimizer: A function from a domain to an optax transformation, to play in place of
            Theorem 2's step. `jbarons.barons` is one.

    Returns:
        The weights held, the wealth earned, the costs, and the price of each limit.

    Raises:
        ValueError: The market is faulty, or in some period no weights meet the limits.

    Example:
        >>> import jbarons
        >>> market = [[1.0, 2.0], [1.0, 0.5]] * 20
        >>> round(select(market).wealth)
        7
        >>> bool(select(market, jbarons.box([0, 0], [1, 0.2])).weights[:, 1].max() < 0.2)
        True
    """
    if eta is not None and optimizer is not None:
        raise ValueError("eta is not used beside optimizer; give the optimizer its own step size")
    test = Backtest(as_market(market, kind, percent), limits, eta, fee, turnover, short, unlisted)
    return test.run("barons" if optimizer is None else "custom", optimizer)


def compare(
    market: Any,
    limits: Any = None,
    *,
    kind: str = "relatives",
    percent: bool | None = None,
    eta: float | None = None,
    fee: float = 0.0,
    turnover: float | None = None,
    short: bool = False,
    unlisted: str = "cash",
    optimizer: Factory | None = None,
    algorithms: Sequence[str] | None = None,
) -> Comparison:
    """Runs BARONS beside its rivals and the best constant rebalanced portfolio (BCRP).

    All pay the fee. ``barons`` (Theorem 2's step), ``barons_adaptive`` (`jbarons.barons`) and
    ``custom`` keep every limit, and ``bcrp`` those on the weights. The others run as they would
    without limits.

    Args:
        market: As in `select`.
        limits: As in `select`.
        kind: As in `select`.
        percent: As in `select`.
        eta: As in `select`.
        fee: As in `select`.
        turnover: As in `select`.
        short: As in `select`.
        unlisted: As in `select`.
        optimizer: As in `select`. It runs beside the others, under the name ``custom``.
        algorithms: Names from `ALGORITHMS`. The default is all of them, less ``ons`` above 200
            assets, as it costs O(d³) a period.

    Returns:
        Each one's weights, wealth and regret.

    Raises:
        ValueError: As in `select`, or a name is unknown.

    Example:
        >>> result = compare([[1.0, 2.0], [1.0, 0.5]] * 20, algorithms=["buy_and_hold", "bcrp"])
        >>> {name: round(run.wealth, 3) for name, run in result.portfolios.items()}
        {'buy_and_hold': 1.0, 'bcrp': 10.545}
    """
    market = as_market(market, kind, percent)
    names = _chosen(algorithms, market.relatives.shape[1], optimizer is not None)
    test = Backtest(market, limits, eta, fee, turnover, short, unlisted)
    runs = {}
    for name in dict.fromkeys([*names, "bcrp"]):  # A comprehension would add a frame to warnings.
        runs[name] = test.run(name, optimizer)
    best = float(runs["bcrp"].log_wealth[-1])
    return Comparison(
        {name: runs[name] for name in names},
        {name: best - float(runs[name].log_wealth[-1]) for name in names},
        {name: test.violation(runs[name]) for name in names},
        test.comparator[2],
    )


def _chosen(algorithms: Sequence[str] | None, size: int, custom: bool) -> list[str]:
    if algorithms is None:
        algorithms = [
            name for name in ALGORITHMS if name != "ons" or size <= _MAX_DEFAULT_ONS_ASSETS
        ]
    names = [algorithms] if isinstance(algorithms, str) else list(algorithms)
    names = list(dict.fromkeys(["custom"] * custom + names))
    unknown = [name for name in names[custom:] if name not in ALGORITHMS]
    if unknown or not names:
        fault = f"there is no algorithm {unknown[0]!r}" if unknown else "no algorithm is named"
        raise ValueError(f"{fault}; choose from {', '.join(ALGORITHMS)}")
    return names
