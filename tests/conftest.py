from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real polytopes, markets and networks. It is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are absent")
    return folder
