import json
import socket
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from distributed import LocalCluster

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.cli import main
from tests import oracle
from tests.cases import assert_same

SCENE = bm.demo_scene(64)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bm.write(SCENE, "scene.tif")


def command(*words):
    words = [sys.executable, "-m", "bandmorph", *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("name", "output"), [("landsat_rgb", "clean.tif"), ("sentinel2_wales_10band", "clean.zarr")]
)
def test_the_main_job_on_a_cluster_equals_the_oracle(data, name, output):
    path = data / f"scenes/{name}.tif"
    options = "--sizes", "3,5", "--chunks", 256, "--workers", 2, "--verbose"
    done = command("asf", path, "-o", output, *options)
    assert done.returncode == 0, done.stderr
    assert "pass 5 of 5" in done.stderr
    assert "tcp://" not in done.stderr  # Dask's own log stays out of it
    with (
        rasterio.open(path) as source,
        rasterio.open(output if "tif" in output else f'ZARR:"{output}":/band_data') as result,
    ):
        pixels = source.read()
        assert (result.crs, result.nodata) == (source.crs, source.nodata)
        assert result.transform.almost_equals(source.transform)
        expected = oracle.asf_of_a_scene(pixels, oracle.validity(pixels, source.nodata), (3, 5))
        assert_same(result.read(), expected)


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "bandmorph", "asf", "--help"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert "bandmorph asf scene.tif -o out.tif --sizes 3,5" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"numba", "dask", "xarray", "zarr", "rasterio"}


@pytest.mark.slow
def test_the_command_leaves_dask_its_scipy():
    script = """
import gc
from bandmorph.pipeline.runtime.process_tuning import import_libraries
import_libraries()
import dask.array as da, numpy as np, scipy.sparse
assert gc.isenabled() and da.chunk_types.is_valid_chunk_type(scipy.sparse.csr_matrix)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "before",
    [
        "pass",
        "importlib.reload(bandmorph)",
        "importlib.reload(bandmorph._after_import); importlib.reload(bandmorph)",
        "sys.meta_path.insert(0, copy.copy(sys.meta_path[0]))",  # another hook of the same kind
    ],
)
def test_the_accessor_appears_when_xarray_is_imported_later(before):
    script = f"import copy, importlib, sys, bandmorph; {before}; import xarray"
    script += "; print(xarray.DataArray([[1]]).morph.erosion.__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "erosion\n"


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (
            "median --footprint disk:2 --order lexicographic",
            lambda s: bm.median(s, "disk:2", order="lexicographic"),
        ),
        ("rank --footprint 3 --quantile .25", lambda s: bm.rank(s, 3, 0.25)),
        (
            "asf --sizes line:5,45,3 --no-reconstruct",
            lambda s: bm.asf(s, ("line:5,45", 3), reconstruct=False),
        ),
        ("asf --convergence rounds --connectivity 4", lambda s: bm.asf(s, connectivity=4)),
        ("erosion --bands nir,3,2,1", lambda s: bm.erosion(s[::-1])),
        ("reconstruction --seed seed.zarr", lambda s: bm.opening_by_reconstruction(s, 5)),
        ("leveling --marker seed.zarr", lambda s: bm.leveling(s, bm.erosion(s, 5))),
        ("leveling --marker asf:1", lambda s: bm.leveling(s, "asf:1")),
        ("area_opening --area 30", lambda s: bm.area_opening(s, 30)),
        ("white-tophat --norm", lambda s: bm.white_tophat(s, norm=True)),
        ("median --mask mask.tif", lambda s: bm.median(s, valid=s[0] < 600)),
    ],
)
def test_commands_equal_their_functions(words, expected):
    bm.write(bm.erosion(SCENE, 5), "seed.zarr")
    bm.write(SCENE[:1] >= 600, "mask.tif")
    assert main([*words.split(), "scene.tif", "-o", "new/out.tif", "--chunks", "32"]) == 0
    assert_same(bm.read("new/out.tif"), expected(SCENE.values))


@pytest.mark.sweep
@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_has_help_with_an_example(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert (
        f"  bandmorph {name.replace('_', '-')} "
        in capsys.readouterr().out.partition("\nexample")[2]
    )


def test_dry_run_prints_the_plan_and_writes_nothing(capsys, tmp_path):
    words = "asf scene.tif -o out.tif --dry-run --chunks 32 --workers 2 --memory-limit 2GiB"
    assert main(words.split()) == 0
    plan = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert (plan["tiles"], plan["halo"], plan["passes"]) == ("4 of 32 × 32", "2 × 2", "5")
    assert "2.00 GiB" in plan["memory"]
    assert [path.name for path in tmp_path.iterdir()] == ["scene.tif"]


def test_info(capsys):
    assert main(["info", "scene.tif", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["crs"] == "EPSG:32633"
    assert main(["info", "scene.tif"]) == 0
    assert "name=nir, common_name=nir" in capsys.readouterr().out


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("erosion missing.tif -o out.tif", "missing.tif"),
        ("erosion text.tif -o out.tif", "text.tif"),
        ("erosion cut.tif -o out.tif", "cut.tif"),
        ("erosion red.tif shifted.tif -o out.tif", "grid"),
        ("erosion scene.tif scene.tif -o out.tif", "job file"),
        ("erosion scene.tif -o out.tif --footprint disc:3", "did you mean disk"),
        ("erosion scene.tif -o out.tif --order nope", "nope"),
        ("erosion scene.tif -o out.tif --chunks 0", "above 0"),
        ("erosion scene.tif -o out.tif --workers 1 --memory-limit lots", "2GiB"),
        ("erosion scene.tif -o out.tif --workers 1 --memory-limit 100MiB", "would fit"),
        ("erosion scene.tif -o text.tif/out.tif", "text.tif"),
        ("erosion scene.tif -o out.png", ".zarr"),
        ("erosion scene.tif -o red.tif", "overwrite"),
        ("erosion scene.tif -o ./x/../scene.tif --overwrite", "input"),
        ("reconstruction shifted.tif --seed red.tif -o out.tif", "grid"),
        ("leveling scene.tif --marker copy.tif -o copy.tif --overwrite", "input"),
        ("rank scene.tif -o out.tif --footprint 3 --quantile half", "must be a number"),
        ("erosion scene.tif -o out.tif --bounds -1 2 3 4", "with commas between"),
        ("erosion scene.tif -o out.tif --nodata black", "give a number"),
        ("erosion scene.tif -o out.tif --footprint -1", "not a length"),
        ("erosion scene.tif", "--output"),
        ("erosoin scene.tif", "did you mean erosion"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(words, message, capsys, tmp_path):
    whole = (tmp_path / "scene.tif").read_bytes()
    for name, content in (
        ("text", b"not a raster"),
        ("cut", whole[: len(whole) // 2]),
        ("copy", whole),
    ):
        (tmp_path / f"{name}.tif").write_bytes(content)
    bm.write(SCENE[:1, 1:], "red.tif")
    bm.write(SCENE[:1, :-1], "shifted.tif")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_running_scheduler_and_an_unreachable_one(tmp_path):
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert (
            main(["asf", "scene.tif", "-o", "out.tif", "--scheduler", cluster.scheduler_address])
            == 0
        )
        assert cluster.scheduler.n_tasks
    assert_same(bm.read("out.tif"), bm.asf(SCENE.values))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = command("asf", "scene.tif", "-o", "none.tif", "--scheduler", address)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, address in line) == (2, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.tif", "scene.tif"]


@pytest.mark.slow
def test_demo(tmp_path):
    done = command("demo")
    assert done.returncode == 0, done.stderr
    rows = [line.strip().rsplit(maxsplit=2) for line in done.stdout.splitlines()[-6:]]
    errors = {name: float(error) for name, error, _ in rows}
    assert all((invented != "0") == ("band by band" in name) for name, _, invented in rows)
    assert min(errors, key=errors.get) == "despike, bandmorph"
    repaired, truth = bm.read("bandmorph-demo/repaired.tif"), bm.demo_scene(noise=0)
    error = np.abs(repaired.values.astype(int) - truth.values).mean()
    assert errors["despike, bandmorph"] == round(error, 1)
    assert "synthetic" in done.stdout
    assert_same(bm.read("bandmorph-demo/clean.tif"), bm.asf(bm.demo_scene().values))
    assert np.shape(bm.read("bandmorph-demo/before-after.png")) == (3, 512, 2072)
    assert len(list((tmp_path / "bandmorph-demo").iterdir())) == 4
    bm.write(SCENE.assign_attrs(title="Mine"), "scene.tif", overwrite=True)
    assert main(["demo", "-o", "."]) == 2
