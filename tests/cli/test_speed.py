"""``jbarons speed``. Its timings are not judged here."""

import subprocess
import sys

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from jbarons._cli import seeds
from tests.support import unit_rows


def test_the_rival_projects():
    rows, start, gradient = unit_rows(40, 8), jnp.zeros(8), 5 * jnp.cos(jnp.arange(8.0))
    descent, x = seeds.projected_descent(rows), cp.Variable(8)
    target = -seeds._RATE * 8**0.5 * np.asarray(gradient)
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [rows @ x <= 1]).solve("CLARABEL")
    step, _ = descent.update(gradient, descent.init(start), start)
    np.testing.assert_allclose(step, x.value, atol=1e-2)


@pytest.mark.slow
def test_it_needs_no_extra():
    absent = "qpax", "osqp", "daqp", "tqdm", "highspy", "pandas", "matplotlib", "threadpoolctl"
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); "
        "from jbarons._cli.main import main; "
        "sys.exit(main(['speed', '--small', '--sets', 'seeds,box,dense']))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    rows = [line.split(" | ") for line in printed.stdout.splitlines()]
    assert [row[5] for row in rows if row[2:3] == ["barons"]] == ["0", "0"]
    assert "| box, 10,000 | clip |" in printed.stdout and "| dense | Skipped." in printed.stdout
