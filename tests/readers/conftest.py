import pytest


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def table(save):
    """Writes a text file whose lines are separated by |, and returns its path."""
    return lambda lines: save(lines.replace("|", "\n") + "\n")
