"""What reaches the user when a write fails, or when progress goes to a pipe."""

import errno
import os

import pytest

from jbarons._cli import portfolio
from jbarons._cli.main import _explain
from jbarons.experiments._runner.progress import reporting
from jbarons.experiments._storage import store


def test_a_failed_write_names_the_users_path(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.EFBIG, "File too large")

    with pytest.raises(FileNotFoundError) as caught:
        store.write(tmp_path / "absent" / "result.npz", b"")
    assert caught.value.filename == str(tmp_path / "absent" / "result.npz")
    monkeypatch.setattr(os, "fsync", full)
    for write, path, content in [
        (store.write, tmp_path / "result.npz", b"data"),
        (portfolio._publish, tmp_path, ["data"] * 4),
    ]:
        with pytest.raises(OSError) as caught:
            write(path, content)
        assert _explain(caught.value) == f"{path}: File too large"
        assert not os.listdir(tmp_path)


def test_progress_to_a_pipe_is_a_few_plain_lines(capsys):
    with reporting(True, "barons") as report:
        report("compile", 0, 1)
        for done in (*range(1001), 1000):
            report("play", done, 1000)
    assert capsys.readouterr().err == "barons: 1000/1000 (100%)\n"
