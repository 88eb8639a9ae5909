import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Find a third-party file, which is read in place. Only outside CI may it be absent."""

    def find(name):
        path = SHARED / name
        if not path.exists():
            absent = pytest.fail if os.environ.get("CI") else pytest.skip
            absent(f"../shared/{name} is absent: third-party files are not distributed")
        return path

    return find
