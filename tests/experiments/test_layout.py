import ast
from pathlib import Path

from jbarons import experiments

# A part imports only from those before it.
PARTS = [
    "_devices",
    "_result",
    "_problems",
    "_comparators",
    "_storage",
    "_runner",
    "_plots",
    "__init__",
]


def test_imports_run_one_way():
    root = Path(experiments.__file__).parent
    for path in root.rglob("*.py"):
        own = PARTS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(experiments.__name__):
                used = node.module.split(".")[2:3] or [alias.name for alias in node.names]
                assert max(map(PARTS.index, used)) <= own, (path, used)
