import shutil

import pytest

import bandmorph as bm


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for seed, name in enumerate("abc"):
        bm.write(bm.demo_scene(64, seed=seed), folder / f"{name}.tif")
    return folder


@pytest.fixture
def site(tmp_path, originals):
    """A folder with scenes/a.tif, b.tif and c.tif."""
    shutil.copytree(originals, tmp_path / "scenes")
    return tmp_path.resolve()
