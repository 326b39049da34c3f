import subprocess
import sys
from pathlib import Path

import chex
import flax.serialization
import jax
import orbax.checkpoint as ocp
import pytest

import jbarons
from tests.optimizers.checkpointed import MORE_SETS, SETS, setting, stepper

# Forty rounds of `checkpointed.py` on MORE_SETS. A released format's fixture never changes.
FIXTURE = Path(__file__).with_name("format1.msgpack")


@pytest.mark.slow
def test_a_run_restored_in_a_new_process_continues_bit_for_bit(tmp_path):
    opt, run = setting(SETS)
    advance = stepper(opt)
    run = advance(run, 40)
    (tmp_path / "flax").write_bytes(flax.serialization.to_bytes(run))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", run)
    command = [sys.executable, "-m", "tests.optimizers.checkpointed", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    expected = flax.serialization.to_bytes(advance(run, 40))
    assert (tmp_path / "flax_end").read_bytes() == expected
    assert (tmp_path / "orbax_end").read_bytes() == expected


def test_a_checkpoint_of_format_1_opens_whole_and_goes_on():
    opt, blank = setting(MORE_SETS)
    stored = flax.serialization.msgpack_restore(FIXTURE.read_bytes())
    chex.assert_trees_all_equal_shapes_and_dtypes(stored, flax.serialization.to_state_dict(blank))
    advance = stepper(opt)
    resumed = advance(flax.serialization.from_state_dict(blank, stored), 40)
    report = jbarons.diagnostics(resumed["state"])
    assert (report.rounds, report.status) == (80, 0)
    straight = advance(blank, 80)["params"]
    chex.assert_trees_all_close(
        *jax.tree.map(lambda x: x.astype(float), (resumed["params"], straight)), atol=1e-2
    )
