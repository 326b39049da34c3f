"""Chooses how fast to forget, by which running mean of the gradient best predicts the next one.

The candidates are means over windows of t^⅛ rounds and longer, and the rule's own mean, which
stands for forgetting nothing more. They are weighted by Bayes' rule with Gaussian errors, and mixed
with a prior after each round, as in fixed share. The prior of a change falls like 1/t², so a stream
that stands still raises few false alarms in all.

It works on a random projection of the gradient to a few numbers, so its state does not grow with
the set. The variances fade by the rounds alone: forgetting must not erase a rare large gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, ratio
from jbarons._numerics.reductions import reduce_all, together
from jbarons._rules.history import Entry

# Each window is t to one of these powers. With the least above 0, the regret stays sublinear.
_POWERS = 0.125, 0.3, 0.475, 0.65, 0.825
_PRIOR = 0.04  # Over t², of each window. More, and a good start's first rounds are forgotten.
_SKETCH = 16  # The projection's length. Twice as many detect a change hardly sooner.
_MAX_EVIDENCE = 30.0  # In nats a round: its exponential is finite in float32.


class Odds(NamedTuple):
    """What the evidence has shown. These are all scalars, which XLA computes in one kernel.

    Attributes:
        weights: Each candidate's probability. The last is the rule's own mean.
        spread: The error's variance along the way in which two candidates differ.
        independent: What that would be with independent entries. Their ratio discounts evidence.
    """

    weights: tuple[jax.Array, ...]
    spread: jax.Array
    independent: jax.Array


class Predictors(NamedTuple):
    """A row of means for each candidate and each entry's error variance, in the history's unit."""

    means: jax.Array
    variance: jax.Array
    odds: Odds


def blank(like: jax.Array) -> Predictors:
    """Before the first round, for gradients like this."""
    means = jnp.zeros_like(like, shape=(len(_POWERS) + 1, len(jax.eval_shape(sketch, like))))
    zero = means[0, 0]
    return Predictors(means, means[0], Odds((zero,) * len(_POWERS) + (zero + 1,), zero, zero))


def sketch(gradient: jax.Array) -> jax.Array:
    """The sums of a few stretches of the gradient, with fixed weights that look random."""
    width = -(-gradient.size // _SKETCH)
    rows = jnp.pad(gradient.ravel(), (0, -gradient.size % width)).reshape(-1, width)
    index = jnp.arange(1, width + 1, dtype=jnp.int32)
    hashed = index * index * -1640531535  # Knuth's multiplier, 2³² over the golden ratio.
    return jnp.sum(rows * (hashed.astype(gradient.dtype) * 2.0**-31), axis=1)


def choose(old: Predictors, seen: jax.Array, entry: Entry) -> tuple[Predictors, jax.Array, list]:
    """Judges the candidates by a gradient's sketch.

    Returns:
        The predictors with all but their means brought up to date, the share of the past to forget
        now, and each window's rate.
    """
    means, t = entry.rescale * old.means, entry.rounds
    errors, judged = seen - means, jnp.where(entry.first, 0, entry.pace)
    variance = entry.fade * entry.rescale**2 * old.variance
    variance += jnp.where(entry.first, 0, 1 - entry.fade) * errors[1] ** 2
    noise, apart = variance + epsilon(seen) * (seen**2 + means[-1] ** 2), means[0] - means[1]
    products = [*errors**2, errors[1] * apart, apart**2]
    *losses, along, apart = (judged * s for s in reduce_all([ratio(p, noise) for p in products]))

    spread = entry.fade * old.odds.spread + along**2
    independent = entry.fade * old.odds.independent + apart
    trust = 0.5 / jnp.maximum(ratio(spread, independent), 1)
    evidence = [jnp.clip(trust * (losses[-1] - a), -_MAX_EVIDENCE, _MAX_EVIDENCE) for a in losses]
    weights = [weight * jnp.exp(a) for weight, a in zip(old.odds.weights, evidence, strict=True)]
    weights, spread, independent = together((weights, spread, independent))
    stay, rates = (1 - entry.pace / t) / sum(weights), [entry.pace * t**-p for p in _POWERS]
    forgetting = stay * sum(weight * rate for weight, rate in zip(weights, rates, strict=False))
    prior = [_PRIOR / t] * len(_POWERS) + [1]
    weights = [stay * w + entry.pace / t * p for w, p in zip(weights, prior, strict=True)]
    return Predictors(means, variance, Odds(tuple(weights), spread, independent)), forgetting, rates


def follow(means: jax.Array, seen: jax.Array, rates: list) -> jax.Array:
    """The means, each moved towards the sketch at its rate."""
    return jnp.stack([mean + rate * (seen - mean) for mean, rate in zip(means, rates, strict=True)])
