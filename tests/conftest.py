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
