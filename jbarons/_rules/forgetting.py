"""Chooses how much to forget, by which running mean of the gradient best predicts the next one.

The candidates are means over windows of t^⅛ rounds and longer, and the rule's own mean, which
stands for forgetting nothing more. They are weighted by Bayes' rule with errors from Student's t,
and mixed with a prior after each round, as in fixed share. The prior of a change falls like 1/t²,
so a stream that stands still raises few false alarms in all. A window that wins cuts the rule's
memory to its own length.

It works on a random projection of the gradient to a few numbers, so its state does not grow with
the set. The variances fade by the rounds alone: forgetting must not erase a rare large gradient.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jbarons._numerics.arrays import epsilon, ratio
from jbarons._numerics.reductions import reduce_all, together
from jbarons._numerics.sums import scramble
from jbarons._rules.history import Entry

# Each window is t to one of these powers. With the least above 0, the regret stays sublinear.
_POWERS = 0.125, 0.3, 0.475, 0.65, 0.825
# The chance of a change is this over t². More, and a good start's first rounds are forgotten. It is
# also the chance that a change has ended, each time that its window has passed.
_PRIOR = 0.04
_SKETCH = 16  # The projection's length. Twice as many detect a change hardly sooner.
_FREEDOM = 48  # Of Student's t. With Gaussian errors, two outliers in a row pass for a change.


class Odds(NamedTuple):
    """What the evidence has shown. These are all scalars, which XLA computes in one kernel.

    Attributes:
        weights: Each candidate's probability. The last is the rule's own mean.
        overlap: How many entries of an error move as one, which discounts the evidence.
        correlation: Of each error with the last one.
    """

    weights: tuple[jax.Array, ...]
    overlap: jax.Array
    correlation: jax.Array


class Predictors(NamedTuple):
    """In the history's unit: each candidate's row of means, and the errors' variance and last."""

    means: jax.Array
    variance: jax.Array
    error: jax.Array
    odds: Odds


def blank(like: jax.Array) -> Predictors:
    """Before the first round, for gradients like this."""
    means = jnp.zeros_like(like, shape=(len(_POWERS) + 1, len(jax.eval_shape(sketch, like))))
    zero = means[0, 0]
    odds = Odds((zero,) * len(_POWERS) + (zero + 1,), zero, zero)
    return Predictors(means, means[0], means[0], odds)


def sketch(gradient: jax.Array) -> jax.Array:
    """The sums of a few stretches of the gradient, with fixed weights that look random."""
    width = -(-gradient.size // _SKETCH)
    rows = jnp.pad(gradient.ravel(), (0, -gradient.size % width)).reshape(-1, width)
    index = jnp.arange(1, width + 1, dtype=jnp.int32)
    return jnp.sum(rows * (2 * scramble(index * index, gradient.dtype)), axis=1)


def choose(
    old: Predictors, seen: jax.Array, entry: Entry, span: jax.Array
) -> tuple[Predictors, jax.Array, list]:
    """Judges the candidates by a gradient's sketch. The rule remembers `span` rounds.

    Returns:
        The predictors with all but their means brought up to date, the share of the past to forget
        now, and each window's rate.
    """
    t, pace = entry.rounds, entry.pace
    means, last = entry.rescale * old.means, entry.rescale * old.error
    errors, judged = seen - means, jnp.where(entry.first, 0, pace)
    newest = jnp.where(entry.first, 0, 1 - entry.fade)
    variance = entry.fade * entry.rescale**2 * old.variance + newest * errors[1] ** 2
    noise, apart = variance + epsilon(seen) * (seen**2 + means[-1] ** 2), means[0] - means[1]
    products = [*errors**2, errors[1] * apart, apart**2, errors[-1] * last, last**2]
    *losses, along, apart, again, before = reduce_all([ratio(p, noise) for p in products])

    overlap = seen.size * ratio(along, losses[1]) * ratio(along, apart)
    overlap = entry.fade * old.odds.overlap + newest * overlap
    correlation = entry.fade * old.odds.correlation + newest * ratio(2 * again, losses[-1] + before)
    trust = judged * (_FREEDOM + seen.size) / (2 * jnp.maximum(overlap, 1))
    least = _FREEDOM + functools.reduce(jnp.minimum, losses)
    likelihoods = [(least / (_FREEDOM + loss)) ** trust for loss in losses]
    weights = [a * b for a, b in zip(old.odds.weights, likelihoods, strict=True)]
    weights, overlap, correlation = together((weights, overlap, correlation))

    windows, share = [t**power for power in _POWERS], 1 / sum(weights)
    pairs = [(share * weight, window) for weight, window in zip(weights, windows, strict=False)]
    # The square keeps a faint suspicion, round after round, from adding up to a loss of memory.
    forgetting = pace * sum(w**2 * ratio(jnp.maximum(span + 1 - n, 0), span) for w, n in pairs)
    changes = [w * (1 - pace / t) * (1 - pace * _PRIOR / n) for w, n in pairs]
    stays = share * weights[-1] + sum(w - new for (w, _), new in zip(pairs, changes, strict=True))
    odds = Odds((*(w + pace * _PRIOR / t**2 for w in changes), stays), overlap, correlation)
    error = jnp.where(pace > 0, errors[-1], last)
    return Predictors(means, variance, error, odds), forgetting, [pace / n for n in windows]


def follow(means: jax.Array, seen: jax.Array, rates: list) -> jax.Array:
    """The means, each moved towards the sketch at its rate."""
    return jnp.stack([mean + rate * (seen - mean) for mean, rate in zip(means, rates, strict=True)])
