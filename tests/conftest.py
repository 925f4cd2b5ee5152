import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real rasters."""
    folder = os.environ.get("BANDMORPH_TEST_DATA")
    if not folder:
        pytest.skip("set BANDMORPH_TEST_DATA to the folder of real test rasters")
    return Path(folder).resolve()


# `--quick` leaves these out, and the tests on real rasters.
_SLOW_MARKS = ("s3", "slurm", "namespaces", "browser", "slow")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the tests that take a minute in all")


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        marked = any(map(item.get_closest_marker, _SLOW_MARKS))
        return marked or "data" in item.fixturenames

    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=list(filter(is_slow, items)))
        items[:] = [item for item in items if not is_slow(item)]
