import itertools
import os
from collections import defaultdict
from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def _as_for_large_work():
    """Test images are small, but it is the tuned kernels that must meet the oracle."""
    from bandmorph.operators.kernels.support import cache, tuning

    # Nor may the notice of compiling land in whichever test first has to.
    with tuning.only("tuned"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "_explain_the_wait", lambda: None)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real rasters."""
    folder = os.environ.get("BANDMORPH_TEST_DATA")
    if not folder:
        pytest.skip("set BANDMORPH_TEST_DATA to the folder of real test rasters")
    return Path(folder).resolve()


# `--quick` leaves these out, and the tests on real rasters.
_SLOW_MARKS = ("s3", "slurm", "namespaces", "browser", "slow")
_SWEEP_STEP = 8


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the tests that take a minute in all")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--quick"):
        return
    cases, quick, slow = defaultdict(itertools.count), [], []
    for item in items:
        is_skipped = item.get_closest_marker("sweep") and next(cases[item.function]) % _SWEEP_STEP
        is_slow = any(map(item.get_closest_marker, _SLOW_MARKS)) or "data" in item.fixturenames
        (slow if is_slow or is_skipped else quick).append(item)
    config.hook.pytest_deselected(items=slow)
    items[:] = quick
