"""One process of a run on several devices: python -m tests.experiments.worker OUT [PORT K]."""

import sys
from pathlib import Path

import jax
import numpy as np
import optax

import jbarons
from jbarons import experiments
from jbarons._compat import enable_x64
from jbarons.experiments import _devices
from jbarons.experiments._storage import store

FACETS = [[1, 1], [1, -2], [-2, 1], [-1, -1]]
SIZES = {"rounds": 40, "seeds": 3, "grid": {"learning_rate": [0.3, 1.0, 2.0]}, "checkpoints": 4}


def play_barons(**options):
    # In float32, another batch's rounding can decide whether a round takes one more step.
    with enable_x64(True):
        problem = experiments.noisy_linear(jbarons.polytope(FACETS, np.ones(4)), [1.0, 0.5])
        return experiments.run(problem, jbarons.barons, **SIZES, **options)


def play_curved(**options):
    def sgd(domain, learning_rate):
        return optax.sgd(learning_rate / 10)

    return experiments.run(experiments.least_squares(3), sgd, **SIZES, **options)


class Stop(Exception):
    pass


def stop_early(stage, done, total):
    if stage == "play":  # The lanes are on the devices asked for, of which the default is none.
        split = [array.devices() for array in jax.live_arrays() if len(array.devices()) > 1]
        assert set().union(*split) == set(jax.devices()[1:])
    if stage == "play" and 3 * done >= total:
        raise Stop


def main(out, port=None, process=None):
    jax.config.update("jax_num_cpu_devices", 2 if port else 5)
    if port is None:
        try:
            play_barons(out=out, save_every=0, progress=stop_early, devices=jax.devices()[1:])
        except Stop:
            return
        raise AssertionError("the run did not stop")

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    # Only process 0's folder is used.
    result = play_curved(out=Path(out, f"run-{process}"), save_every=0)
    Path(out, f"returned-{process}.npz").write_bytes(store.pack_result(result))
    try:
        _devices.from_first_host(lambda: store.claim(Path(out, "run-0"), {}, []))
    except ValueError as error:
        print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
