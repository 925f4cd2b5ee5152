"""Real Jupyter kernels that see none of the user's own settings."""

import pytest


@pytest.fixture(scope="module", autouse=True)
def jupyter_home(tmp_path_factory):
    home = tmp_path_factory.mktemp("jupyter")
    names = ("CONFIG", "DATA", "RUNTIME")
    folders = [f"JUPYTER_{name}_DIR" for name in names] + ["IPYTHONDIR"]
    with pytest.MonkeyPatch.context() as patch:
        for name in folders:
            patch.setenv(name, str(home / name.lower()))
        patch.delenv("MPLBACKEND", raising=False)
        yield home
