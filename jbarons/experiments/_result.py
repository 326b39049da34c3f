"""What a run measured."""

from typing import Any, NamedTuple

import numpy as np

# The share of the regret that the comparator's gap may be, for the regret to count as certified.
_SMALL_GAP = 0.01
# A point that breaks a limit by more than this, beyond its own rounding, is outside. A projection
# that is solved to its default tolerance stays under it.
OUTSIDE = 1e-4
SUMMARY_KEYS = (
    *("regret", "regret_stderr", "dynamic_regret", "interval_regret", "regret_bound"),
    *("comparator_gap", "certified", "total_loss", "refresh_fraction", "newton_steps_per_round"),
    *("skipped_fraction", "failure_fraction", "max_violation", "max_residual"),
    *("seconds_per_round", "compile_seconds", "hyperparameters"),
)


class Comparator(NamedTuple):
    """Each seed's best fixed points in hindsight.

    An adaptive adversary gives each grid point its own losses, and each array a leading grid axis.

    Attributes:
        point: The best over the whole run. Shape (seeds, *domain.shape).
        loss: The least total loss up to each checkpoint. Shape (seeds, checkpoints).
        gap: At most how far the final loss is above the least possible, by a dual bound; 0 for a
            closed form. The true regret is at most this much above the reported one.
            Shape (seeds,).
    """

    point: np.ndarray
    loss: np.ndarray
    gap: np.ndarray


class Intervals(NamedTuple):
    """Intervals of rounds: the windows in order, and then longer ones.

    Attributes:
        span: The first round of each, counted from 0, and the round after its last. Shape (n, 2).
        loss: The learner's total loss in each. Shape (grid, seeds, n).
        least: That of the best fixed point for the interval. Shape (seeds, n), with a leading grid
            axis under an adaptive adversary.
    """

    span: np.ndarray
    loss: np.ndarray
    least: np.ndarray

    @property
    def regret(self) -> np.ndarray:
        """The regret in each interval. Shape (grid, seeds, n)."""
        return np.where(np.isfinite(self.loss), self.loss, np.inf) - self.least


class Result(NamedTuple):
    """The outcome of `run`, in NumPy arrays. Without a grid, the grid axis has length 1.

    Attributes:
        settings: The problem's and optimizer's names, ``rounds``, ``seeds``, ``dtype``, and
            ``grid``: the hyperparameters of each grid point.
        rounds: How many rounds had been played at each checkpoint. Shape (checkpoints,).
        loss: The learner's total loss. Shape (grid, seeds, checkpoints).
        comparator: For each seed, the least total ``loss`` of a fixed point up to each checkpoint,
            the final best ``point``, and the ``gap`` within which that one is certified.
        seconds: The wall time that all lanes together took to reach each checkpoint.
        compile_seconds: The time to trace and compile, which ``seconds`` leaves out.
        point: The last iterate. Shape (grid, seeds, *domain.shape).
        violation: The most by which an iterate broke an inequality, judged in float64; negative
            if all were strictly inside. Shape (grid, seeds).
        residual: The same for the equalities, as an absolute error.
        diagnostics: ``refreshes``, ``newton_steps``, ``skipped`` and ``regret_bound``, shaped
            like ``loss``, for an optimizer that `jbarons.diagnostics` knows. A first-order
            baseline has ``failures``: rounds that it skipped, or that its solver left unsolved.
        intervals: With a ``window``, the ``span`` and the ``regret`` of each interval examined.

    Example:
        >>> import optax
        >>> from jbarons.experiments import run, stochastic_linear
        >>> result = run(stochastic_linear(dim=2), optax.sgd(0.01), rounds=20, seeds=3)
        >>> result.regret[result.best, :, -1].shape
        (3,)
        >>> result.summary()["max_violation"] < 0
        True
    """

    settings: dict[str, Any]
    rounds: np.ndarray
    loss: np.ndarray
    comparator: Comparator
    seconds: np.ndarray
    compile_seconds: float
    point: np.ndarray
    violation: np.ndarray
    residual: np.ndarray
    diagnostics: dict[str, np.ndarray]
    intervals: Intervals | None = None

    @property
    def regret(self) -> np.ndarray:
        """The regret so far at each checkpoint; infinite once a loss is not finite."""
        return np.where(np.isfinite(self.loss), self.loss, np.inf) - self.comparator.loss

    @property
    def dynamic_regret(self) -> np.ndarray:
        """The regret so far at each window's end, against the best point of each window.

        Shape (grid, seeds, windows). With ``window=1`` that is each round's minimiser.
        """
        regret = self._intervals().regret
        windows = -(-self.settings["rounds"] // self.settings["window"])
        return np.cumsum(regret[..., :windows], axis=-1)

    @property
    def interval_regret(self) -> np.ndarray:
        """The largest regret in any of the intervals examined. Shape (grid, seeds)."""
        return self._intervals().regret.max(axis=-1)

    def _intervals(self) -> Intervals:
        if self.intervals is None:
            raise AttributeError("this run measured no intervals; pass window= to run")
        return self.intervals

    @property
    def best(self) -> int:
        """The grid point with the least mean regret."""
        return int(np.argmin(self.regret[..., -1].mean(axis=1)))

    @property
    def outside(self) -> np.ndarray:
        """For each grid point, whether some iterate left the set by more than rounding.

        Its regret then says little, since points outside can beat all those inside.
        """
        rounding = np.finfo(self.settings["dtype"]).eps * np.abs(self.comparator.point).max()
        return np.maximum(self.violation, self.residual).max(axis=1) > OUTSIDE + rounding

    @property
    def certified(self) -> np.ndarray:
        """For each grid point, whether the comparator's gap is small beside the final regret.

        Small is 1% of it, in the mean over seeds, or the rounding of the total loss. Where this is
        False, the regret is only a lower bound, or the run was `outside`.
        """
        regret, gap = self.regret[..., -1].mean(axis=1), self.comparator.gap.mean(axis=-1)
        loss = np.abs(self.comparator.loss[..., -1]).mean(axis=-1)
        rounding = float(np.finfo(self.settings["dtype"]).eps) * loss
        return (gap <= np.maximum(_SMALL_GAP * np.abs(regret), rounding)) & ~self.outside

    def summary(self, index: int | None = None) -> dict[str, Any]:
        """One grid point's figures over all seeds, as plain numbers; by default the best's.

        A figure that does not apply, such as one seed's standard error, is None.
        """
        index = self.best if index is None else index
        rounds, regret = int(self.rounds[-1]), self.regret[index, :, -1]
        counters = {name: curve[index, :, -1] for name, curve in self.diagnostics.items()}

        def mean(name: str, per: int = 1) -> float | None:
            return float(counters[name].mean() / per) if name in counters else None

        windowed = self.intervals is not None
        return {
            "regret": float(regret.mean()),
            "regret_stderr": float(standard_error(regret)) if len(regret) > 1 else None,
            "dynamic_regret": float(self.dynamic_regret[index, :, -1].mean()) if windowed else None,
            "interval_regret": float(self.interval_regret[index].mean()) if windowed else None,
            "regret_bound": mean("regret_bound"),
            "comparator_gap": float(self.comparator.gap.max()),
            "certified": bool(self.certified[index]),
            "total_loss": float(self.loss[index, :, -1].mean()),
            "refresh_fraction": mean("refreshes", rounds),
            "newton_steps_per_round": mean("newton_steps", rounds),
            "skipped_fraction": mean("skipped", rounds),
            "failure_fraction": mean("failures", rounds),
            "max_violation": float(self.violation[index].max()) + 0.0,
            "max_residual": float(self.residual[index].max()),
            "seconds_per_round": float(self.seconds[-1] / (rounds * self.violation.size)),
            "compile_seconds": float(self.compile_seconds),
            "hyperparameters": self.settings["grid"][index],
        }


def standard_error(samples: np.ndarray) -> np.ndarray:
    """The standard error of the mean over the first axis; NaN where a sample is infinite."""
    with np.errstate(invalid="ignore"):
        return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
