import os
import signal
from importlib import metadata
from pathlib import Path

import pytest

# Idle OpenBLAS threads spin, and would take the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# By default the first worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Compilation is most of the suite's time, and these jaxlibs can be told to do it five times faster.
# The tests of feasibility undo that with `support.optimised`.
if metadata.version("jaxlib").startswith(("0.7.", "0.10.")):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored, and some tests send it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module", autouse=True)
def memory_maps():
    """Each compiled kernel is mapped apart, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        import jax

        jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    """The folder of real polytopes, markets and networks. It is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are absent")
    return folder
