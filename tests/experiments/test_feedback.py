"""Bandit feedback and self-play in the runner."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import experiments

STEADY = experiments.Problem(jbarons.simplex(3), lambda key, t: jnp.arange(3.0), jnp.vdot, True)


def test_a_bandit_gets_its_own_key_and_only_the_value(tmp_path):
    def spy(domain, key):
        def update(updates, state, params, **extra):
            assert updates is None and list(extra) == ["value"]
            return jax.random.dirichlet(key, jnp.ones(3)) - params, state

        return optax.GradientTransformationExtraArgs(lambda x: (), update)

    result = experiments.run(STEADY, spy, rounds=5, seeds=3, feedback="bandit", out=tmp_path)
    assert len(np.unique(result.point[0, :, 0])) == 3
    np.testing.assert_allclose(result.regret[0, :, -1], 1 + 4 * result.point[0] @ [0, 1, 2], 1e-5)
    assert experiments.load(tmp_path).settings["feedback"] == "bandit"


def test_feedback_that_does_not_fit_is_refused():
    for optimizer, feedback, message in [
        (jbarons.barons, "value", "feedback must be"),
        (optax.sgd(0.1), "bandit", "gives no gradient"),
        (jbarons.barons, "bandit", "a key goes with"),
        (jbarons.bandit, "gradient", "a key goes with"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            experiments.run(STEADY, optimizer, rounds=5, feedback=feedback)
    with pytest.raises(ValueError, match="payoff must be"):
        experiments.matrix_game([[1, np.nan]])


def test_the_regret_of_self_play_is_the_exploitability():
    """Uniform strategies stand still here. Their best responses get 1/2 and pay 0."""
    problem = experiments.matrix_game([[1, -1, 0], [-1, 2, 1]])
    result = experiments.run(problem, optax.sgd(0.0), rounds=10, checkpoints=1)
    assert result.regret[0, 0, -1] == pytest.approx(10 * (1 / 2 - 0), rel=1e-4)


def test_each_seed_keeps_one_random_game():
    problem = experiments.matrix_game(dim=4)
    regret = experiments.run(problem, optax.sgd(0.0), rounds=20, seeds=2, checkpoints=[1]).regret[0]
    np.testing.assert_allclose(regret[:, 1], 20 * regret[:, 0], rtol=1e-4)
    assert regret[0, 0] != regret[1, 0]
