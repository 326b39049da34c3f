"""Stored states. A released format's fixture never changes.

Each holds forty rounds of a setting in `checkpointed.py`, as its format's release wrote them.
Those with a "later" entry also hold the parameters of forty rounds further on.
"""

import subprocess
import sys
from pathlib import Path

import chex
import flax.serialization as flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jbarons
from tests.optimizers.checkpointed import MORE_SETS, SETS, chained, setting, stepper, wrapped
from tests.support import wide


def fixture(name):
    return flax.msgpack_restore(Path(__file__).with_name(f"{name}.msgpack").read_bytes())


def assert_close(ours, theirs, atol):
    ours, theirs = jax.tree.map(wide, (flax.to_state_dict(ours), flax.to_state_dict(theirs)))
    chex.assert_trees_all_close(ours, theirs, atol=atol)


@pytest.mark.slow
def test_a_run_restored_in_a_new_process_continues_bit_for_bit(tmp_path):
    opt, run = wrapped()
    advance = stepper(opt)
    run = advance(run, 40)
    (tmp_path / "flax").write_bytes(flax.to_bytes(run))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", run)
    command = [sys.executable, "-m", "tests.optimizers.checkpointed", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    expected = flax.to_bytes(advance(run, 40))
    assert (tmp_path / "flax_end").read_bytes() == expected
    assert (tmp_path / "orbax_end").read_bytes() == expected


@pytest.mark.slow
def test_a_checkpoint_of_format_2_opens_from_flax_and_from_orbax(tmp_path):
    stored, (opt, blank) = fixture("format2"), wrapped()
    sets = SETS | {"adam": SETS["dense"]}
    run = jbarons.migrate(stored, blank, sets)
    chex.assert_trees_all_equal_shapes_and_dtypes(run, blank)
    for label, inner in run["state"].inner_states.items():
        old = stored["state"]["inner_states"][label]["inner_state"]
        for name in ("point", "inner"):
            assert_close(getattr(inner.inner_state, name), old[name], atol=0)
    report = jbarons.diagnostics(stepper(opt)(run, 40)["state"])
    assert (report.rounds, report.status) == (80, 0)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", run)
        checkpointer.wait_until_finished()
        plain = checkpointer.restore(tmp_path / "orbax")
    for source in plain, run:
        chex.assert_trees_all_equal(jbarons.migrate(source, blank, sets), run, strict=False)


@pytest.mark.slow
def test_a_checkpoint_of_format_1_opens_whole_and_goes_on():
    (opt, blank), stored = setting(MORE_SETS), fixture("format1")
    run = jbarons.migrate(stored, blank, MORE_SETS)
    chex.assert_trees_all_equal_shapes_and_dtypes(run, blank)
    for label, inner in run["state"].inner_states.items():
        old, new = stored["state"]["inner_states"][label]["inner_state"], inner.inner_state
        assert_close(new.diagnostics, old["diagnostics"] | {"forgetting": 0, "clipped": 0}, atol=0)
        assert_close(
            jax.tree.leaves(new.point),
            [
                stored["params"][name]
                for name in sorted(MORE_SETS)
                if (name == "paper") == (label == "paper")
            ],
            atol=1e-2 if label == "paper" else 1e-6,
        )

    old = stored["state"]["inner_states"]["barons"]["inner_state"]["blocks"]["0"]["learner"]
    new = run["state"].inner_states["barons"].inner_state
    np.testing.assert_array_equal(
        new.coordinates.total["dense"],
        old["history"]["total"]["value"] * old["history"]["unit"],
    )

    advance = stepper(opt)
    # The stored run is up to 11% behind a new one, and takes some rounds to catch up.
    resumed = advance(run, 80)
    report = jbarons.diagnostics(resumed["state"])
    assert (report.rounds, report.status) == (120, 0)
    straight = advance(blank, 120)["params"]
    for name, x in resumed["params"].items():
        target = np.sin(np.arange(x.size) + 1).reshape(x.shape)
        ours, theirs = (np.sum((wide(y) - target) ** 2) for y in (x, straight[name]))
        assert MORE_SETS[name].contains(x).all() and ours < 1.01 * theirs + 0.003, name


@pytest.mark.slow
def test_format_1_in_chains_goes_on_as_its_own_release_did():
    (opt, blank, sets), stored = chained(), fixture("format1_chained")
    run = stepper(opt)(jbarons.migrate(stored["run"], blank, sets), 40)
    assert jbarons.diagnostics(run["state"]).status == 0
    assert_close(run["params"]["paper"], stored["later"]["paper"], atol=1e-4)
    assert_close(run["params"]["barons"], stored["later"]["barons"], atol=0.05)


def paper_state():
    return fixture("format1")["state"]["inner_states"]["paper"]["inner_state"]


def test_format_1_of_several_seeds_opens():
    opt, old = jbarons.algorithm1(SETS["paper"], 0.05), paper_state()
    stored = jax.tree.map(lambda leaf: np.stack([leaf] * 3), old)
    state = jbarons.migrate(stored, jax.vmap(opt.init)(jnp.zeros((3, 2))), SETS["paper"])
    np.testing.assert_array_equal(state.point, stored["blocks"]["0"]["learner"]["point"]["x"])


def test_a_checkpoint_that_does_not_fit_is_refused():
    box, params = SETS["paper"], jnp.zeros(2)
    paper, adam = jbarons.algorithm1(box, 0.05), optax.adam(0.1)
    for stored, template, words in [
        (paper_state() | {"format": np.int32(5)}, paper.init(params), "newer release"),
        (paper_state(), paper.init(jnp.zeros(3)), r"holds float32\[2\]"),
        (paper_state(), jbarons.constrain(adam, box).init(params), "another of our optimizers"),
        ({"0": paper_state(), "1": np.ones(2)}, (paper.init(params),), r"no place for stored\['1'"),
        ({"0": paper_state()}, (paper.init(params), params), r"has no stored\['1'\]"),
    ]:
        with pytest.raises(ValueError, match=words):
            jbarons.migrate(stored, template, box)
