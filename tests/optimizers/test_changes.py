"""Sets that change in mid-run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons
from jbarons import Status
from tests.support import status, unit_rows, wide

A, TARGET = unit_rows(24, 6), jnp.array([0.9, 0.6, 0.2, 0.1, 0.0, -0.1])
MAKERS = {
    "barons": jbarons.barons,
    "constrain": lambda domain: jbarons.constrain(optax.adam(0.003), domain),
}
SETS = {
    "cap": lambda cap: jbarons.polytope(A_eq=[np.ones(6)], b_eq=[1], bounds=(0, cap)),
    "budget": lambda sum: jbarons.polytope(A_eq=[np.ones(6)], b_eq=[2 * sum], bounds=(0, 1)),
    "rows": lambda limit: jbarons.polytope(A, np.full(24, limit)),
    "box": lambda limit: jbarons.box(-1, limit),
    "ball": lambda radius: jbarons.ball(6, radius),
}


def projection(name, limit):
    import cvxpy as cp

    z = cp.Variable(6)
    constraints = {
        "cap": [cp.sum(z) == 1, z >= 0, z <= limit],
        "budget": [cp.sum(z) == 2 * limit, z >= 0, z <= 1],
        "rows": [A @ z <= limit],
        "box": [z <= limit],
        "ball": [cp.norm(z) <= limit],
    }[name]
    cp.Problem(cp.Minimize(cp.sum_squares(z - wide(TARGET))), constraints).solve()
    return z.value


@functools.partial(jax.jit, static_argnums=0)
def go_on(make, domain, params, state):
    def step(carry, _):
        params, state = carry
        updates, state = make(domain).update(params - TARGET, state, params)
        return (params + updates, state), params + updates

    (_, state), points = jax.lax.scan(step, (params, state), length=1000)
    return points, state


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.slow
def test_the_next_update_is_inside_and_what_was_learned_stays(make, name):
    params, state = jnp.full(6, 1 / 6), None
    for turn, limit in enumerate([0.5, 0.25, 0.249, 0.6]):
        domain = SETS[name](limit)
        state = state or make(domain).init(params)
        points, state = go_on(make, domain, params, state)
        assert domain.contains(points).all()
        if turn in (1, 2):
            np.testing.assert_allclose(points[0], projection(name, limit), atol=0.15)
        np.testing.assert_allclose(points[-1], projection(name, limit), atol=0.02)
        report, params = jbarons.diagnostics(state), points[-1]
        assert (report.rounds, report.skipped, status(state)) == (1000 * turn + 1000, 0, Status.OK)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_another_structure_is_refused(make):
    params = jnp.zeros(6)
    state = make(SETS["rows"](1.0)).init(params)
    for other in jbarons.polytope(A[:20], np.ones(20)), SETS["box"](1.0), SETS["ball"](1.0):
        with pytest.raises(ValueError, match="another structure"):
            jax.jit(make(other).update)(params, state, params)
