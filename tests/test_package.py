import ast
import graphlib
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
    "_limits",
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


def test_no_modules_import_in_a_circle():
    root = Path(jbarons.__file__).parent
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}

    def imported(node):
        """Imports inside functions count, and so do those by `importlib.import_module`."""
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            return [name if name in paths else node.module for name in names]
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "import_module":
            return [getattr(node.args[0], "value", None)]
        return []

    graph = {}
    for name, path in paths.items():
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        graph[name] = {used for node in nodes for used in imported(node) if used in paths}
    assert "jbarons._cli.contest" in graph["jbarons._cli.regret"]
    graphlib.TopologicalSorter(graph).prepare()  # Its error lists a circle.


def test_importing_needs_no_extra_and_leaves_x64_alone():
    script = """
import sys, jax, jbarons, jbarons.baselines, jbarons.experiments, jbarons.portfolio
assert jbarons.intersect(jbarons.ball(2), jbarons.box(0, 1)).center.dtype == "float32"
assert not jax.config.jax_enable_x64
assert not {"pandas", "matplotlib", "highspy", "qpax", "tqdm", "flax"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
