"""The parameters that the paper's Theorems 2 and 3 prescribe."""

import math
from typing import NamedTuple

from jbarons._setup.host import positive_number


class Parameters(NamedTuple):
    """Settings for `algorithm1` and its oracles.

    Attributes:
        eta: The step size η.
        epsilon: The error ε allowed in the barrier's gradient, in the local dual norm.
        alpha: The relative error α allowed in its Hessian.
        newton_steps: The fewest steps a round with (15/16)^steps ≤ 10εM.
        conditions_hold: Whether η and ε are small enough for the theorem's proof. They rarely
            are at a practical T, and the algorithm runs either way.

    Example:
        >>> jbarons.theorem2(nu=10, concordance=1, rounds=1000).conditions_hold
        False
    """

    eta: float
    epsilon: float
    alpha: float
    newton_steps: int
    conditions_hold: bool


def theorem2(
    nu: float, concordance: float, rounds: int, bound: float = 1.0, shrink: float | None = None
) -> Parameters:
    """For gradients of bounded local norm: η = √(ν·log(1/c) / (b²T)) and ε = √(ν/T).

    Args:
        nu: ν, as in ``domain.nu``.
        concordance: M, as in ``domain.concordance``.
        rounds: T.
        bound: b, a bound on the gradients' local dual norms.
        shrink: c, between 0 and 1: the regret is against the set shrunk by the share c towards
            its centre. The default is 1/T, or ½ for a single round.

    Example:
        >>> round(jbarons.theorem2(nu=10, concordance=1, rounds=1000).eta, 4)
        0.2628
    """
    nu, concordance, horizon, bound = _positive(
        nu=nu, concordance=concordance, rounds=rounds, bound=bound
    )
    shrink = 1 / max(horizon, 2) if shrink is None else shrink
    if not 0 < shrink < 1:
        raise ValueError(f"shrink must be between 0 and 1, got {shrink}")
    eta = math.sqrt(nu * math.log(1 / shrink) / horizon) / bound
    return _parameters(eta, nu, concordance, horizon, bound)


def theorem3(
    nu: float, concordance: float, rounds: int, radius: float, lipschitz: float
) -> Parameters:
    """For gradients of bounded Euclidean norm: η = ν/(RG)·√((log T + 1)/T) and ε = √(ν/T).

    Args:
        nu: ν, as in ``domain.nu``.
        concordance: M, as in ``domain.concordance``.
        rounds: T.
        radius: R, a bound on the points' norms. Give the optimizer the same `radius`.
        lipschitz: G, a bound on the gradients' norms.

    Example:
        >>> round(jbarons.theorem3(nu=10, concordance=1, rounds=1000, radius=1, lipschitz=1).eta, 4)
        0.8893
    """
    nu, concordance, horizon, radius, lipschitz = _positive(
        nu=nu, concordance=concordance, rounds=rounds, radius=radius, lipschitz=lipschitz
    )
    eta = nu / (radius * lipschitz) * math.sqrt((math.log(horizon) + 1) / horizon)
    return _parameters(eta, nu, concordance, horizon, radius * lipschitz / math.sqrt(nu))


def _positive(**numbers: float) -> list[float]:
    return [float(positive_number(value, name)) for name, value in numbers.items()]


def _parameters(
    eta: float, nu: float, concordance: float, rounds: float, bound: float
) -> Parameters:
    epsilon = math.sqrt(nu / rounds)
    steps = math.ceil(math.log(10 * epsilon * concordance) / math.log(15 / 16))
    hold = eta <= 1 / (1000 * bound * concordance) and epsilon <= 1 / (20000 * concordance)
    return Parameters(eta, epsilon, 0.001, max(1, steps), hold)
