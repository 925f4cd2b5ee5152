import itertools
import re

import pytest
from numpy.testing import assert_array_equal

from bandmorph.errors import InputError, RunError
from tests.disks import disk  # noqa: F401
from tests.io.output.writing import pixels_of, raster, write

pytestmark = [pytest.mark.namespaces, pytest.mark.parametrize("name", ["out.tif", "out.zarr"])]


def test_wherever_the_disk_fills_the_error_is_clear_and_the_old_output_stays(disk, name):  # noqa: F811
    old, new = (raster((1, 40, 300), seed=seed) for seed in (1, 2))
    path = write(old, disk.path / name)
    messages = []
    for pages in itertools.count():
        disk.leave_free(4096 * pages)
        try:
            write(new, path, (48, 160), overwrite=True)
            break
        except RunError as error:
            messages.append(str(error))
            assert re.search(f"{disk.path}/.*No space left on device. Free some", str(error))
            assert_array_equal(pixels_of(path), old)
    assert any(f"row 0, column 0 of {path}" in message for message in messages)
    assert "column" not in messages[-1]  # the last steps were reached too
    assert_array_equal(pixels_of(path), new)
    assert list(disk.path.iterdir()) == [path]


def test_a_read_only_folder_fails_at_once(disk, name):  # noqa: F811
    disk.remount("ro")
    with pytest.raises(InputError, match=f"{name}: Read-only file system. Choose a folder"):
        write(raster(), disk.path / "new" / name)
