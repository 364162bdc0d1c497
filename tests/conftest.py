import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")

DATA = Path(os.environ.get("PLFE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_file():
    """Find a public data file by name, or skip the test where the collection is absent."""

    def find(name):
        path = DATA / name
        if not path.exists():
            stop = pytest.fail if os.environ.get("PLFE_REQUIRE_DATA") else pytest.skip
            stop(f"{name} is not in {DATA}; see PLFE_TEST_DATA in docs/development/contributing.md")
        return path.resolve()

    return find


@pytest.fixture(scope="session")
def cdo():
    """Run the real CDO and give what it prints, or skip the test where it is not installed."""
    if not shutil.which("cdo"):
        (pytest.fail if os.environ.get("PLFE_REQUIRE_CDO") else pytest.skip)("cdo is not installed")

    def run(*words):
        done = subprocess.run(["cdo", "-s", *map(str, words)], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
