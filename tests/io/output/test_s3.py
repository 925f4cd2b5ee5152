import subprocess
import sys
import time

import pytest
import rasterio
from numpy.testing import assert_array_equal

import bandmorph as bm
from bandmorph.errors import InputError, OutputBusyError, RunError
from bandmorph.io.output import Destination, locks, published, recorded
from bandmorph.io.output.tables import geopackage
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import RemoteFolder
from tests.io.output.tables import writing as tables
from tests.io.output.test_destination import NEW, OLD, ORIGINS, TILE, leave_unfinished
from tests.io.output.writing import RECORD, fill, noise, raster, write
from tests.services import s3_bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.s3


@pytest.fixture
def bucket(request):
    return request.getfixturevalue("s3_bucket")


@pytest.fixture(params=["out [é].tif", "out [é].zarr"])
def url(request, bucket):
    return f"{bucket}/{request.param}"


def objects(url):
    """The content of each object under a URL, by the rest of its key."""
    filesystem, prefix = remote.filesystem(url)
    return {key[len(prefix) :]: filesystem.cat_file(key) for key in filesystem.find(prefix)}


def test_it_holds_the_same_bytes_as_on_disk_and_nothing_else(url, bucket, tmp_path):
    image = raster((2, 300, 520), valid=(("y", "x"), noise((300, 520), bool)))
    write(image, url, (256, 256))
    write(image, tmp_path / url.rpartition("/")[2], (256, 256))
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert objects(bucket) == {f"/{f.relative_to(tmp_path)}": f.read_bytes() for f in files}
    assert_array_equal(bm.read(url), image)
    assert recorded(url) == RECORD
    assert recorded(url.replace("out", "none")) is None


def test_resuming_and_replacing(url, bucket):
    write(raster((3, 70, 70)), url)
    before = objects(url)
    assert recorded(url) == RECORD
    with pytest.raises(InputError, match="--overwrite"):
        Destination(url)
    late = leave_unfinished(url, OLD, job="older", overwrite=True)
    sink = leave_unfinished(url, NEW, overwrite=True)
    sink.folder.put(sink._receipt((), 0, 0).parts[0].key, b"half")
    assert objects(url) == before
    with Destination(url, overwrite=True) as destination:
        sink = destination.begin(NEW.assign_attrs(bandmorph='{"run": 2}'), job="job", tile=TILE)
        assert sink.resumed
        assert [sink.holds(*origin) for origin in ORIGINS] == [False, True, True, False]
        fill(sink, NEW, TILE)
        fill(late, OLD, TILE)
        sink.assemble()
        destination.commit()
    assert_array_equal(bm.read(url), NEW)
    assert recorded(url) == {"run": 2}
    assert not [key for key in objects(bucket) if "bandmorph" in key or key.endswith("0.2.2")]


def test_a_store_published_half_way_does_not_open_and_a_rerun_finishes_it(bucket, monkeypatch):
    url = write(OLD, f"{bucket}/out.zarr")
    copy = RemoteFolder.copy

    def interrupted(folder, key, target):
        if key.endswith("0.1.1"):
            raise KeyboardInterrupt
        copy(folder, key, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RemoteFolder, "copy", interrupted)
        write(NEW, url, overwrite=True)
    assert recorded(url) is None
    with pytest.raises(InputError):
        bm.read(url)
    assert_array_equal(bm.read(write(NEW, url)), NEW)


def test_inputs_and_strangers_are_safe(bucket, request):
    endpoint = request.getfixturevalue("s3_server").environment["AWS_ENDPOINT_URL"]
    url = f"{bucket}/in.zarr"
    for source in (f"{url}/", f"{url}/band_data", f"/vsis3/{url[5:]}", f"{endpoint}/{url[5:]}"):
        with pytest.raises(InputError, match="the input"):
            Destination(url, overwrite=True, inputs=[source])
    RemoteFolder(url).put("thesis.txt", b"years of work")
    with pytest.raises(InputError, match="never replaced"):
        Destination(url, overwrite=True)


def test_wrong_credentials_fail_at_once_and_are_not_shown(bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-secret")
    with pytest.raises(InputError, match="credentials") as error:
        write(NEW, f"{bucket}/out.tif")
    assert "not-the-secret" not in str(error.value)


def test_a_killed_job_on_this_machine_frees_its_lease_at_once(bucket):
    url = f"{bucket}/out.tif"
    code = (
        "import sys; from bandmorph.io.output import Destination\n"
        "with Destination(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, url], **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(OutputBusyError, match=f"Another job.*process {holder.pid} on"):
            write(NEW, url)
        holder.kill()
    with rasterio.MemoryFile(objects(write(NEW, url))[""]) as memory, memory.open() as file:
        assert_array_equal(file.read(), NEW)


def test_a_lease_lasts_while_renewed_and_a_job_that_lost_it_cannot_publish(bucket, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2.0)
    url = f"{bucket}/out.tif"

    def replaced_within(seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            try:
                return bool(write(NEW, url))
            except OutputBusyError:
                time.sleep(0.1)
        return False

    with Destination(url, overwrite=True) as stalled:
        sink = stalled.begin(OLD, job="stalled", tile=TILE)
        fill(sink, OLD, TILE)
        sink.assemble()
        assert not replaced_within(3.5)
        stalled._lock._released.set()  # it stops renewing, like a host that is cut off
        assert replaced_within(30)
        with pytest.raises(RunError, match="took over"):
            stalled.commit()
    assert_array_equal(bm.read(url), NEW)


def test_a_file_too_large_for_one_request(bucket):
    image = raster((4, 2816, 2816))
    url = write(image, f"{bucket}/out.tif", (1024, 2816), compress="none")
    assert_array_equal(bm.read(url)[:, -300:, -300:], image[:, -300:, -300:])
    assert RemoteFolder(bucket).sizes()["out.tif"] > image.nbytes > 2**25


@pytest.mark.parametrize("suffix", tables.SUFFIXES)
def test_a_table_is_replaced_and_knows_its_record_and_its_end(
    bucket, tmp_path, suffix, monkeypatch
):
    name = f"out [é].{suffix}"
    url = f"{bucket}/{name}"
    assert (recorded(url), published.is_stump(url)) == (None, False)
    tables.write(tables.write(url), tables.rows(200), record={"run": 2}, overwrite=True)
    stored = objects(bucket)
    assert stored.keys() - {"/out [é].csv.bandmorph.json"} == {f"/{name}"}
    assert (recorded(url), published.damage(url)) == ({"run": 2}, None)
    monkeypatch.setattr(geopackage, "_END_BYTES", 4096)  # so that the record is in the middle
    assert recorded(url) == {"run": 2}
    (tmp_path / name).write_bytes(stored[f"/{name}"])
    assert len(tables.read(tmp_path / name)) == 200
    RemoteFolder(bucket).put(name, stored[f"/{name}"][:-10])
    assert published.is_stump(url)
