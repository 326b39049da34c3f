"""The best fixed points against CVXPY, which is given the whole stream at once."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.sparse import csgraph, csr_array

import jbarons
from jbarons import experiments, readers
from jbarons._barriers.sparse.form import Sparse
from jbarons.experiments import Problem
from jbarons.experiments._comparators import hindsight, totals
from jbarons.experiments._problems.linear import random_facets
from jbarons.experiments._problems.problem import Stream
from jbarons.experiments._problems.routing import _grid
from tests.experiments.reference import cube_problem, examples

SEEDS, MARKS = [4, 1, 2], np.array([1, 40, 150])
FACETS = random_facets(4, None)


def solve(problem):
    return best_fixed_points(problem, SEEDS, MARKS)


def best_fixed_points(problem, seeds, marks):
    streams = Stream(np.array(seeds, np.uint32))
    parts = hindsight.batches(problem, streams, [problem.domain] * len(seeds), None)
    return hindsight.best_fixed_points(problem, parts, marks, lambda count: None)


def linear(x, gradients):
    return gradients @ cp.vec(x, order="C")


def squares(x, example):
    return cp.square(example[0] @ x - example[1]) / 2


def logistic(x, example):
    return cp.logistic(-cp.multiply(example[1], example[0] @ x))


def log_loss(x, example):
    return -cp.log((1 + cp.multiply(example[1], example[0] @ x)) / 2)


def in_polytope(x):
    return [FACETS @ x <= 1]


def in_simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def in_lens(x):
    return [FACETS @ x <= 1, cp.norm(x) <= 1.2]


def lens():
    return jbarons.intersect(jbarons.polytope(FACETS, np.ones(20)), jbarons.ball(4, 1.2))


def flat():
    """x₀ = x₁ stated by two inequalities, a fixed x₃, and a repeated equality."""
    rows, bounds = [[1, -1, 0, 0], [-1, 1, 0, 0]], [(-1, 1), (-1, 1), (0, 0.9), (2, 2)]
    return jbarons.polytope(rows, [0, 0], [[1, 1, 1, 0]] * 2, [1, 1], bounds)


def in_flat(x):
    return [x[0] == x[1], x[3] == 2, cp.sum(x[:3]) == 1, x[2] >= 0, x[2] <= 0.9]


def noisy(domain):
    return experiments.noisy_linear(domain, np.arange(4.0).reshape(domain.shape) - 1.5)


def regression():
    return experiments.least_squares(4, optimum="outside")


# A problem, its losses and constraints for CVXPY, and the most that its gap may be.
CASES = {
    "polytope": (lambda: experiments.stochastic_linear(4), linear, in_polytope, 1e-9),
    "simplex": (lambda: noisy(jbarons.simplex(4)), linear, in_simplex, 0),
    "ball": (
        lambda: noisy(jbarons.ball(4, 2.0, center=np.ones(4))),
        linear,
        lambda x: [cp.norm(x - 1) <= 2],
        0,
    ),
    "spectraplex": (
        lambda: noisy(jbarons.spectraplex(2)),
        lambda x, gradients: linear(x, gradients.reshape(-1, 4)),
        lambda x: [x == x.T, x >> 0, cp.trace(x) == 1],
        0,
    ),
    "intersection": (lambda: noisy(lens()), linear, in_lens, 1e-6),
    "undeclared linear": (
        lambda: experiments.switching_linear(4, period=50)._replace(linear=False),
        linear,
        in_polytope,
        1e-3,
    ),
    "squares inside": (lambda: experiments.least_squares(4), squares, in_polytope, 1e-3),
    "squares, degenerate": (lambda: regression()._replace(domain=flat()), squares, in_flat, 1e-3),
    "squares, intersection": (lambda: regression()._replace(domain=lens()), squares, in_lens, 1e-3),
    "squares, unbounded": (
        lambda: regression()._replace(domain=jbarons.box([0, 0, 0, -np.inf], np.inf)),
        squares,
        lambda x: [x[:3] >= 0],
        np.inf,
    ),
    "logistic": (lambda: experiments.logistic(4), logistic, in_polytope, 1e-3),
    "crashes": (
        lambda: experiments.crashing_market(4, crash_rate=0.02),
        lambda x, relatives: -cp.log(relatives @ x),
        in_simplex,
        1e-2,
    ),
    "log loss, box": (lambda: experiments.log_loss(4), log_loss, lambda x: [cp.abs(x) <= 1], 1e-2),
    "log loss, simplex": (
        lambda: experiments.log_loss(6, weights="simplex"),
        log_loss,
        in_simplex,
        1e-2,
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_against_cvxpy(case):
    make, losses, constraints, most = CASES[case]
    problem = make()
    found, stream = solve(problem), examples(problem, SEEDS, MARKS[-1])
    assert np.all((found.gap >= 0) & (found.gap <= most))
    x = cp.Variable(problem.domain.shape)

    def least(k, rounds):
        each = losses(x, jax.tree.map(lambda array: array[k, :rounds], stream))
        with np.errstate(invalid="ignore"):  # CVXPY finds a sum's shape from uninitialised memory.
            program = cp.Problem(cp.Minimize(cp.sum(each)), constraints(x))
            return program.solve(solver="CLARABEL", max_step_fraction=0.9), each

    for k in range(len(SEEDS)):
        value, each = least(k, MARKS[-1])
        rounding = 1e-6 * np.abs(each.value).sum() + 2e-5
        assert -rounding <= found.loss[k, -1] - value <= found.gap[k] + rounding
        x.value = found.point[k]
        assert max(np.max(constraint.violation()) for constraint in constraints(x)) < 1e-6
        assert found.loss[k, -1] == pytest.approx(each.value.sum(), abs=rounding)
    curved = not problem.linear
    earlier = [least(0, rounds)[0] for rounds in MARKS[:-1]]
    np.testing.assert_allclose(found.loss[0, :-1], earlier, 1e-3 * curved, 0.02 if curved else 1e-4)


def in_units(problem, unit):
    """The polytope's problem with each variable and row in other units."""
    by_row = np.geomspace(1e12, 1e-12, len(FACETS))
    domain = jbarons.polytope(by_row[:, None] * FACETS / unit, by_row)
    return problem._replace(domain=domain, loss=lambda x, row: problem.loss(x / unit, row))


@pytest.mark.parametrize("make", [lambda: experiments.stochastic_linear(4), regression])
def test_units_change_nothing(make):
    problem, unit = make(), np.array([1e-12, 1e12, 1, 1e-5])
    usual, found = solve(problem), solve(in_units(problem, unit))
    np.testing.assert_allclose(found.loss[:, -1], usual.loss[:, -1], 1e-5)
    np.testing.assert_allclose(found.point / unit, usual.point, atol=1e-4)
    assert found.gap.max() < 1e-3


@pytest.mark.slow
def test_regret_with_a_variable_in_units_of_1e9():
    def regret(optimizer, unit):
        domain = jbarons.polytope([[1, 1 / unit]], [1], bounds=(0, None))
        problem = experiments.noisy_linear(domain, [-1, -2 / unit], noise=0)
        result = experiments.run(problem, optimizer, rounds=300, checkpoints=1)
        assert result.comparator.loss.item() == pytest.approx(-600) and result.certified.all()
        return result.regret.item()

    def invariant(domain):
        return jbarons.algorithm1(domain, 0.2, newton_steps=3)

    assert 0 < regret(invariant, 1) == pytest.approx(regret(invariant, 1e9), rel=1e-3)
    assert 0 < regret(jbarons.barons, 1e9) < 11  # Leaving the second variable unused costs 300.


def test_a_loose_bound_costs_no_digits():
    problem = experiments.noisy_linear(jbarons.box([1, 1], [1e9, 1e9]), [0.3, 0.4], noise=0)
    np.testing.assert_allclose(solve(problem).loss[:, -1], 0.7 * MARKS[-1], 1e-6)


def test_a_wide_gap_is_flagged():
    problem = cube_problem()._replace(loss=lambda x, y: jnp.abs(x - y).sum(), linear=False)
    result = experiments.run(problem, optax.sgd(0.1), rounds=5, checkpoints=1)
    assert result.comparator.gap > 0.01 * result.regret.item()
    assert not result.certified.any() and result.summary()["certified"] is False
    assert "a lower bound" in experiments.plot(result).legends[0].get_texts()[0].get_text()


def test_anaheim_is_not_crossed_through_its_zones(data):
    network = readers.read_network(data / "networks" / "Anaheim_net.tntp.gz")
    problem = experiments.routing(network._replace(b=0 * network.b), source=0, sink=37)
    np.testing.assert_allclose(solve(problem).loss[:, -1] / MARKS[-1], 12.94378, 1e-6)


def test_uneven_batches_of_seeds_change_nothing(monkeypatch):
    whole = solve(cube_problem())
    monkeypatch.setattr(totals, "_BUDGET", 200)
    batches = totals.prepare(cube_problem(), Stream(np.uint32(SEEDS)), None)
    assert [len(some) for some, _ in batches] == [2, 1]
    np.testing.assert_allclose(solve(cube_problem()).loss, whole.loss, 1e-6)


@pytest.mark.slow
def test_a_sparse_set_against_dijkstra_and_within_a_ball():
    network = _grid(20, 20)
    problem = experiments.routing(network)
    assert isinstance(problem.domain._barrier.form, Sparse)
    total, marks = examples(problem, [0], 5)[0].sum(axis=0), np.array([5])
    graph = csr_array((total, tuple(network.edges.T)))
    sink = int(problem.name.rpartition("sink=")[2][:-1])
    found = best_fixed_points(problem, [0], marks)
    assert found.loss.item() == pytest.approx(csgraph.dijkstra(graph, indices=0)[sink], 1e-6)
    assert found.gap < 1e-8

    # The ball is never reached, but takes the program from HiGHS to the central path.
    domain = jbarons.intersect(problem.domain, jbarons.ball(len(total), 100.0))
    curved = best_fixed_points(problem._replace(domain=domain), [0], marks)
    assert isinstance(domain._barrier.form, Sparse) and 0 < curved.gap < 1e-4
    assert curved.loss.item() == pytest.approx(found.loss.item(), 1e-6)


@pytest.mark.slow
def test_many_variables_need_no_hessian():
    size = 3000
    mean = np.linspace(-0.05, 0.02, size, dtype=np.float32)
    problem = Problem(
        jbarons.simplex(size),
        lambda key, t: mean + jax.random.normal(key, (size,)) / 100,
        lambda x, target: jnp.sum((x - target) ** 2),
    )
    found = best_fixed_points(problem, [0], np.array([20]))
    (targets,) = examples(problem, [0], 20)
    best = np.asarray(optax.projections.projection_simplex(targets.mean(axis=0)))
    np.testing.assert_allclose(found.point[0], best, atol=1e-6)
    assert found.loss.item() == pytest.approx(np.sum((best - targets) ** 2), 1e-6)
    assert found.gap < 1e-5


@pytest.mark.parametrize("case", ["squares, degenerate", "logistic"])
def test_a_diagonal_in_the_hessians_place_finds_the_same_point(case, monkeypatch):
    problem = CASES[case][0]()
    exact = solve(problem)
    monkeypatch.setattr(totals, "_MAX_HESSIAN_SIZE", 0)
    found = solve(problem)
    np.testing.assert_allclose(found.loss[:, -1], exact.loss[:, -1], 1e-6)
    assert found.gap.max() < 0.05


def test_a_loss_with_kinks_gets_an_honest_gap():
    problem = cube_problem()._replace(loss=lambda x, y: jnp.abs(x - y).sum(), linear=False)
    found, targets = solve(problem), examples(problem, SEEDS, MARKS[-1])
    least = np.abs(targets - np.median(targets, axis=1, keepdims=True)).sum(axis=(1, 2))
    assert np.all(
        (least - 1e-3 <= found.loss[:, -1]) & (found.loss[:, -1] <= least + found.gap + 1e-3)
    )


def test_sioux_falls_against_dijkstra(data):
    network = readers.read_network(data / "networks" / "SiouxFalls_net.tntp")
    problem = experiments.routing(network, source=0, sink=19)
    totals = examples(problem, SEEDS, MARKS[-1]).sum(axis=1)
    graphs = (csr_array((total, tuple(network.edges.T))) for total in totals)
    quickest = [csgraph.dijkstra(graph, indices=0)[19] for graph in graphs]
    found = solve(problem)
    np.testing.assert_allclose(found.loss[:, -1], quickest, 1e-6)
    np.testing.assert_allclose(found.point @ network.free_flow_time, 22)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (cube_problem()._replace(domain=jbarons.box(np.zeros(3), np.inf)), "without limit"),
        (cube_problem()._replace(loss=lambda x, y: jnp.sum((x - y) ** 2)), "leave linear=True out"),
        (cube_problem()._replace(loss=lambda x, y: jnp.log(x @ y)), "not finite inside"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(ValueError, match=message):
        solve(problem)
