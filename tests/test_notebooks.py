"""The notebooks' first cell, and their stored outputs. `.ci/notebooks.py` executes them."""

import importlib.util
import json
import subprocess
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FIRST_CELL = (ROOT / ".ci" / "first_cell.py").read_text("utf-8")
WHEEL = "jbarons-0.1.0-py3-none-any"


@pytest.mark.parametrize("uploads", [None, {}, {f"{WHEEL} (1).whl": b"wheel"}])
def test_the_first_cell_offers_an_upload_and_does_not_raise(uploads, monkeypatch, tmp_path, capsys):
    """None stands for a machine that is not Colab. Colab numbers a name that it has seen."""
    commands, find = [], importlib.util.find_spec
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != "jbarons" and find(name))
    if uploads is not None:
        for name in ("google.colab", "google.colab.files"):
            monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(upload=lambda: uploads))
    exec(FIRST_CELL, {})
    if uploads:
        wheel = Path.cwd() / f"{WHEEL}.whl"
        assert wheel.read_bytes() == b"wheel"
        assert {str(wheel), f"jax=={importlib.metadata.version('jax')}"} <= set(commands[0])
    else:
        assert not commands and "Set SOURCE" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_stores_a_picture_and_is_small(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if "outputs" in cell]
    assert "google.colab" in "".join(cells[0]["source"]) and path.stat().st_size < 300_000
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell["outputs"])
