"""Online portfolio selection: BARONS, its rivals, and the best fixed weights in hindsight."""

from jbarons.portfolio._backtest import ALGORITHMS, Comparison, Portfolio, compare, select

__all__ = ["ALGORITHMS", "Comparison", "Portfolio", "compare", "select"]
