"""The algorithms of ``jbarons regret``."""

import importlib.util
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

import jbarons
from jbarons import Domain, algorithm1, barons, baselines
from jbarons._cli.names import BANDITS, DEFAULT
from jbarons._compat import host_device
from jbarons._programs.highs import is_dense
from jbarons._sets.linear import linear_system
from jbarons.baselines._polytope import dense_cost, suits_dense

_NEWTON_STEPS = 3
# Constant steps suit losses that switch, 1/√t any, and 1/t those with a steady mean or curvature.
_DECAYS = (0.0, 0.5, 1.0)
_EXPLORATIONS = (0.1, 0.25, 0.6)  # About T^-¼, which is best in theory, for up to 10⁴ rounds.
PROJECTING = {"projected_ogd", "one_point_descent"}
# The `dense_cost` of a projection, over the seconds that it takes.
_QPAX_SPEED, _DAQP_SPEED = 5e8, 1e10
# Seconds of a projection past which the defaults ask for fewer, or for none on a dense set.
SLOW_PROJECTION, _TOO_SLOW = 1e-3, 0.05
# A set reaches a few times as far as the Dikin ellipsoid at its centre.
_REACH = 3
_LARGE = 5000  # A set with more variables than this counts as large.


class Scales(NamedTuple):
    """What a textbook step size depends on, roughly: D, G, T, ν and the number of variables."""

    distance: float
    gradient: float
    rounds: int
    nu: float
    size: int


class Algorithm(NamedTuple):
    """A function of (domain, learning_rate).

    Attributes:
        guess: Where to search, if the learning rate needs tuning.
        decays: Exponents to try as a third argument: the step on round t is learning_rate/t^decay.
        explorations: Values to try for an argument of that name.
    """

    factory: Callable[..., optax.GradientTransformation]
    guess: Callable[[Scales], float] | None = None
    decays: tuple[float, ...] = ()
    explorations: tuple[float, ...] = ()


def _descent(scales: Scales) -> float:
    return scales.distance / (scales.gradient * scales.rounds**0.5)


def _schedule(learning_rate: Any, decay: Any) -> optax.Schedule:
    return lambda count: learning_rate / (count + 1.0) ** decay


def _projected(domain: Domain, learning_rate: Any, decay: Any = 0) -> optax.GradientTransformation:
    solver = "daqp" if projection_solver(domain) == "DAQP" else None
    return baselines.projected_ogd(domain, _schedule(learning_rate, decay), solver=solver)


def _one_point(domain: Domain, **options: Any) -> optax.GradientTransformation:
    solver = "daqp" if projection_solver(domain) == "DAQP" else None
    return baselines.one_point_descent(domain, **options, solver=solver)


def optimistic_hedge(learning_rate: Any) -> optax.GradientTransformation:
    """Exponentiated gradient, with the last gradient as its guess at the next."""
    guess = optax.scale_by_optimistic_gradient()
    return optax.chain(guess, baselines.exponentiated_gradient(learning_rate))


def _adam(domain: Domain, learning_rate: Any, decay: Any = 0) -> optax.GradientTransformation:
    return jbarons.constrain(optax.adam(_schedule(learning_rate, decay)), domain)


def _paper(domain: Domain, learning_rate: Any) -> optax.GradientTransformation:
    return algorithm1(domain, learning_rate, newton_steps=_NEWTON_STEPS)


def _on_simplex(make: Callable[[Any], optax.GradientTransformation]) -> Callable:
    def factory(domain: Domain, learning_rate: Any = 1.0) -> optax.GradientTransformation:
        if domain.kind != "simplex":
            raise ValueError(
                f"{make.__name__} plays only on a simplex; try --problem portfolio or "
                "--problem log-loss-simplex"
            )
        return make(learning_rate)

    return factory


ALGORITHMS = {
    "barons": Algorithm(barons),
    "fresh_hessian": Algorithm(baselines.fresh_hessian),
    "exact_ftrl": Algorithm(baselines.exact_ftrl),
    "adam": Algorithm(_adam, lambda s: _REACH * s.distance / (s.size * s.rounds) ** 0.5, _DECAYS),
    "algorithm1": Algorithm(_paper, lambda s: _descent(s) * s.nu / s.distance**2),
    "projected_ogd": Algorithm(_projected, lambda s: _REACH * _descent(s), _DECAYS),
    "frank_wolfe": Algorithm(baselines.frank_wolfe, _descent),
    "gauge_descent": Algorithm(baselines.gauge_descent, _descent),
    "exponentiated_gradient": Algorithm(
        _on_simplex(baselines.exponentiated_gradient), lambda s: _descent(s) / s.distance**2
    ),
    "online_newton_step": Algorithm(_on_simplex(baselines.online_newton_step), lambda s: 0.5),
    "soft_bayes": Algorithm(_on_simplex(baselines.soft_bayes)),
    "optimistic_hedge": Algorithm(_on_simplex(optimistic_hedge), lambda s: 1 / s.gradient),
    "bandit": Algorithm(jbarons.bandit),
    "scrible": Algorithm(baselines.scrible, lambda s: _descent(s) / s.distance**2),
    "one_point_descent": Algorithm(
        _one_point, lambda s: _descent(s) / s.size / s.rounds**0.25, (), _EXPLORATIONS
    ),
}


def applicable(
    names: list[str] | None, domain: Domain, notes: list[str], feedback: str = "gradient"
) -> list[str]:
    """Checks that the named algorithms can play on the domain.

    For ["all"] it lists those that can. For None it lists the default ones that are quick enough,
    and notes why any is left out.
    """
    chosen = []
    fitting = [name for name in ALGORITHMS if (name in BANDITS) == (feedback == "bandit")]
    for name in fitting if names == ["all"] else names or DEFAULT[feedback]:
        try:
            if not names and name in PROJECTING and _too_dense(domain):
                raise ValueError(
                    "at this size its dense quadratic program on every round is slow; "
                    f"--algorithms {'bandit,' + name if name in BANDITS else 'barons,ogd'} runs it"
                )
            if not names and name == "fresh_hessian" and is_large(domain):
                raise ValueError("at this size it is slow; --algorithms runs it")
            options: dict = {"learning_rate": 1.0} if ALGORITHMS[name].guess else {}
            options |= {"key": jax.random.key(0)} if name in BANDITS else {}
            ALGORITHMS[name].factory(domain, **options)
            chosen.append(name)
        except (ValueError, ImportError) as error:
            if not names:
                notes.append(f"{name} is left out: {error}")
            elif names != ["all"]:
                raise
    return chosen


def is_large(domain: Domain) -> bool:
    """Whether the set is so large that the defaults must ask for less."""
    return math.prod(domain.shape) > _LARGE


def projection_solver(domain: Domain) -> str | None:
    """The quickest solver of the set's projection on this machine; None if it needs none."""
    system = linear_system(domain)
    if system is None or not _dense_cost(domain):
        return None
    if not suits_dense(domain, system):
        return "OSQP" if host_device().platform == "cpu" else "Newton's method"
    on_cpu = jax.default_backend() == "cpu"
    return "DAQP" if on_cpu and importlib.util.find_spec("daqp") else "qpax"


def projection_seconds(domain: Domain) -> float:
    """A rough guess from the set's size alone, so that the defaults do not depend on a clock."""
    per_second = _DAQP_SPEED if projection_solver(domain) == "DAQP" else _QPAX_SPEED
    return _dense_cost(domain) / per_second


def _dense_cost(domain: Domain) -> int:
    """The multiplications in one iteration of a dense projection; 0 if it has a closed form."""
    system = linear_system(domain)
    if system is None or domain.kind == "simplex" or not system.A_ub.nnz + system.A_eq.nnz:
        return 0
    return dense_cost(domain, system)


def _too_dense(domain: Domain) -> bool:
    system = linear_system(domain)
    dense = system is not None and is_dense(system)
    return dense and projection_seconds(domain) > _TOO_SLOW
