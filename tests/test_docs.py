"""Every example in the manual and in the docstrings runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jbarons

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(jbarons.__path__, "jbarons.")
    if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8")
]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 2


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.slow
def test_docstrings(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "optax": optax, "jbarons": jbarons}
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert attempted and not failed


@pytest.mark.parametrize("suffix", ["", ".baselines", ".experiments", ".portfolio", ".readers"])
def test_every_public_function_has_an_example(suffix):
    """The reference is built from the docstrings of the names in ``__all__``."""
    module = importlib.import_module("jbarons" + suffix)
    assert f"automodule:: {module.__name__}\n" in (ROOT / "docs/reference/index.rst").read_text()
    functions = filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
    assert not [function.__name__ for function in functions if ">>>" not in function.__doc__]
