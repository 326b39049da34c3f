import numpy as np
import pytest

import jbarons
from jbarons import experiments
from jbarons.experiments._problems.linear import direction, random_facets
from jbarons.readers import Network
from tests.experiments.reference import examples


def stream(problem, rounds=4000):
    drawn = examples(problem, [0], rounds)
    return [part[0] for part in drawn] if isinstance(drawn, tuple) else drawn[0]


def test_stochastic_gradients_have_unit_length_and_a_drift():
    gradients = stream(experiments.stochastic_linear(10))
    np.testing.assert_allclose(np.linalg.norm(gradients, axis=1), 1, 1e-6)
    np.testing.assert_allclose(gradients.mean(axis=0), 0.2 * direction(10, 0), atol=0.03)


def test_a_stretch_changes_only_the_units():
    plain, stretched = (experiments.stochastic_linear(4, stretch=s) for s in (1, 1000))
    units = np.array([1, 10, 100, 1000])
    np.testing.assert_allclose(stretched.domain.center / units, plain.domain.center, 1e-3, 1e-4)
    np.testing.assert_allclose(stream(stretched, 5) * units, stream(plain, 5), 1e-5)


def test_the_adversary_defeats_following_the_leader_and_standing_still():
    gradients = stream(experiments.adversarial_linear(5, drift=0.05))
    totals = np.cumsum(gradients, axis=0)
    assert np.mean(np.sum(gradients[1:] * gradients[:-1], axis=1)) < -0.8
    assert totals[-1] @ direction(5, 0) > 0.01 * len(gradients)


def test_the_drift_switches():
    means = stream(experiments.switching_linear(10, period=1000)).reshape(4, 2, 500, 10).mean(2)
    assert np.linalg.norm(means[:, 0] - means[:, 1], axis=1).max() < 0.12
    assert np.linalg.norm(np.diff(means[:, 0], axis=0), axis=1).min() > 0.3


@pytest.mark.parametrize(("objective", "length"), [([3.0, 4.0], 2.5), ([0.0, 0.0], 0.5)])
def test_noise_is_relative_to_the_objective(objective, length):
    noise = stream(experiments.noisy_linear(jbarons.simplex(2), objective, noise=0.5)) - objective
    assert np.sqrt(np.mean(np.sum(noise**2, axis=1))) == pytest.approx(length, rel=0.05)


@pytest.mark.parametrize(("optimum", "reach"), [("inside", 0.5), ("outside", 2.0)])
def test_where_the_true_weights_lie(optimum, reach):
    weights = np.linalg.lstsq(*stream(experiments.least_squares(4, optimum=optimum)))[0]
    assert np.max(random_facets(4, None) @ weights) == pytest.approx(reach, abs=0.03)


def test_one_asset_survives_each_crash():
    survivors = (stream(experiments.crashing_market(5, crash_rate=0.1)) > 0.5).astype(int)
    crashes = survivors[survivors.sum(axis=1) < 5]
    assert np.all(crashes.sum(axis=1) == 1) and crashes.sum(axis=0).min() > 50
    assert 340 < len(crashes) < 460


def test_both_settings_of_the_log_loss():
    on_box, on_simplex = (experiments.log_loss(5, weights=w) for w in ("box", "simplex"))
    assert (on_box.domain.kind, on_simplex.domain.kind) == ("box", "simplex")
    features, labels = stream(on_box)
    assert features.min() >= 0 and set(labels) == {-1, 1}
    np.testing.assert_allclose(features.sum(axis=1), 1, 1e-6)
    features, labels = stream(on_simplex)
    assert np.all(np.abs(features) == 1)
    assert np.all(
        (features == labels[:, None]).any(axis=1)
    )  # So every inner point's loss is finite.


def one_way_street():
    return Network(np.array([[0, 1], [1, 2]]), *np.ones((4, 2)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: experiments.stochastic_linear(0), "dim must be from 1"),
        (lambda: experiments.stochastic_linear(10, 5), "do not enclose"),
        (lambda: experiments.stochastic_linear(10, 11), "do not enclose"),
        (lambda: experiments.stochastic_linear(10**6), "over 1 GiB"),
        (lambda: experiments.stochastic_linear(stretch=0.5), "stretch must be .* at least 1"),
        (lambda: experiments.adversarial_linear(drift=np.nan), "drift must be a finite"),
        (lambda: experiments.switching_linear(period=0), "period must be from 1"),
        (lambda: experiments.noisy_linear(jbarons.simplex(3), [1, 2]), r"set's shape \(3,\)"),
        (lambda: experiments.least_squares(optimum="near"), "'inside' or 'outside'"),
        (lambda: experiments.crashing_market(crash_rate=2), "from 0 to 1"),
        (lambda: experiments.log_loss(weights="ball"), "'box' or 'simplex'"),
        (lambda: experiments.routing(sink=20), "sink must be a node from 0 to 19"),
        (lambda: experiments.routing(one_way_street(), source=1, sink=0), "no road leads"),
        (lambda: experiments.routing(one_way_street(), source=2), "no road leads"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()
