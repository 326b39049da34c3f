"""Scripts that measure speed, memory and regret. Run one as `python -m benchmarks.NAME`."""

import os

# Idle OpenBLAS threads spin, which slows every method here that factors a matrix.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
