"""Nine lanes and three seeds, on layouts that divide neither."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jbarons.experiments import load
from tests.experiments import worker
from tests.experiments.reference import assert_same


def run_workers(*argument_lists):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.experiments.worker", *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert not any(process.returncode for process in processes), "\n".join(outputs)
    return outputs


@pytest.mark.slow
def test_a_run_begun_on_four_other_devices_ends_on_the_default(tmp_path):
    run_workers([tmp_path])
    with np.load(tmp_path / "state.npz") as state:
        assert 0 < state["played"] < 40
    assert_same(worker.play_barons(out=tmp_path), worker.play_barons(), 1e-8)


@pytest.mark.slow
def test_a_run_needs_no_cpu_backend(monkeypatch):
    usual, devices = worker.play_curved(), jax.devices()

    def by_name(*names, backend=None):
        if names or backend:
            raise RuntimeError("Unknown backend cpu")
        return devices

    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, by_name)
    assert_same(worker.play_curved(), usual, 1e-6)


@pytest.mark.slow
def test_two_processes_with_two_devices_each(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = run_workers([tmp_path, port, 0], [tmp_path, port, 1])
    on_one_device = worker.play_curved()
    for stored in ("run-0", "returned-0.npz", "returned-1.npz"):
        assert_same(load(tmp_path / stored), on_one_device, 1e-4)
    assert not (tmp_path / "run-1").exists()
    assert all("holds another run" in output for output in outputs)
