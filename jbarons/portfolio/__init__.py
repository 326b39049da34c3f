"""Online portfolio selection: BARONS, its rivals, and the best fixed weights in hindsight."""

from jbarons.portfolio._accounts import Portfolio
from jbarons.portfolio._backtest import ALGORITHMS, Comparison, compare, select

__all__ = ["ALGORITHMS", "Comparison", "Portfolio", "compare", "select"]
