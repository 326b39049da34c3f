import ast
import subprocess
import sys
from pathlib import Path

import jbarons

# A layer imports only from those before it.
LAYERS = [
    "_compat",
    "_extras",
    "_numerics",
    "_barriers",
    "_solvers",
    "_setup",
    "_sets",
    "_rules",
    "_optimizers",
    "_paper",
    "_checkpoints",
    "_programs",
    "baselines",
    "readers",
    "portfolio",
    "experiments",
    "_cli",
]


def test_imports_run_one_way():
    root = Path(jbarons.__file__).parent
    for path in root.glob("*/**/*.py"):
        layer = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jbarons."):
                used = node.module.split(".")[1]
                assert LAYERS.index(used) <= LAYERS.index(layer), (path, used)


def test_importing_needs_no_extra_and_leaves_x64_alone():
    script = """
import sys, jax, jbarons, jbarons.baselines, jbarons.experiments, jbarons.portfolio
assert jbarons.intersect(jbarons.ball(2), jbarons.box(0, 1)).center.dtype == "float32"
assert not jax.config.jax_enable_x64
assert not {"pandas", "matplotlib", "highspy", "qpax", "tqdm", "flax"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
