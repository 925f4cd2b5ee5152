"""For each parser: good inputs, how to damage them, and what must hold of any that it accepts.

Each works in the current folder. Jobs are loaded and checked, and never run.
"""

import contextlib
import inspect
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numcodecs
import numpy as np
import rasterio
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

import bandmorph as bm
from bandmorph.api import OPERATORS, arguments
from bandmorph.io import metadata
from bandmorph.io.formats import tiff
from bandmorph.operators.orders import as_order
from bandmorph.operators.orders.catalogue import ALIASES, ORDERS
from tests.fuzzing import mutations
from tests.io.inputs import pixels, tiled, write_raster
from tests.operators.orders.test_parsing import SAMPLES, SPECS


class Target(NamedTuple):
    samples: Callable[[], dict[str, bytes]]  # by the path that each is written to
    mutate: Callable
    check: Callable[[Path], None]  # raises InputError, or nothing


# Now, or their imports would count against the time of a case.
_LOADED = bm.Job, bm.read, bm.read_mask
_PLAIN = int | float | str | tuple
_YAML = """\
version: 1
input: [scenes/*.tif, "b c.zarr"]
output: clean/{stem}.tif  # a remark
order: bitmix:offset=1/2,stretch=0.5
bounds: 0, 1, 20.5, 30
nodata: [0, none]
steps:
  - median: &small {footprint: [[0, 1], [1, 1]]}
  - erosion:
      <<: *small
  - asf: {sizes: 3,5, connectivity: 4}
  - opening: line:9,45
  - leveling: "asf:3"
cluster: {workers: 2, memory_limit: 1.5GiB}
"""
_TOML = """\
input = "scenes/*"
output = 'clean/{subpath}.zarr'
band_files = ["*B02*", "*B03*"]
resolution = 20.0
overwrite = true
report = "reports/{time}.json"
[[steps]]
area_opening = {area = 100}
[[steps]]
asf.sizes = [3, "disk:30m"]
[cluster]
interface = "lo"
slurm = {cores = 4, memory = "8GB", jobs = 2, walltime = "1:30:00"}
"""


def _jobs():
    head = {"input": "a.tif", "output": "b.tif"}
    found = {"job.yaml": _YAML, "job.toml": _TOML, "unnamed": _YAML}
    found["dates.json"] = json.dumps(
        head
        | {"steps": "median_composite", "date_files": "*.tif", "mask": "{input}/m.tif"}
        | {"mask_classes": ["cloud", 3], "preview": "{stem}.png", "chunks": 64, "compress": "zstd"}
        | {"order": json.loads((SAMPLES / "pca.json").read_text()), "bands": ["nir", 1]}
    )
    steps = [
        {name: {p.name: p.default for p in given if isinstance(p.default, _PLAIN)}}
        for name, given in ((name, arguments.text_parameters(name)) for name in OPERATORS)
        if all(p.default is not inspect.Parameter.empty for p in given) and name != "regions"
    ]
    table = {"output": "b.gpkg", "steps": [{"calc": "ndwi > 0"}, {"sieve": "5ha"}, "regions"]}
    found["table.json"] = json.dumps(head | table)
    for at in range(4):
        found[f"steps{at}.json"] = json.dumps(head | {"steps": steps[at::4]})
    return {name: text.encode() for name, text in found.items()}


def _check_job(path):
    job = bm.Job.load(path)
    repr(job).encode()
    Path("again.json").write_text(saved := json.dumps(job.to_dict(), ensure_ascii=True))
    if len(saved) < 100_000:
        assert json.dumps(_accepted(bm.Job.load, "again.json").to_dict()) == saved


def _accepted(parse, written):
    try:
        return parse(written)
    except bm.InputError as error:
        raise AssertionError(f"what was accepted is refused once written out: {error}") from None


def _numbered(texts):
    return {f"{number}.txt": text.encode() for number, text in enumerate(texts)}


def _footprints():
    shapes = "5 3x7 square:40m rectangle:3,0.07km disk:2.5 disk:30m diamond:4px cross:3"
    return _numbered([*shapes.split(), "line:9,45", "line:length=90m,angle=-30.5"])


def _check_footprint(path):
    window = bm.footprint(path.read_text(errors="surrogateescape"), pixel_size=10)
    assert window.size == window.array.sum() > 0
    assert _accepted(bm.footprint, window.name) == window


def _orders():
    plain = [name if name != "band" else "band:nir" for name in (*ORDERS, *ALIASES)]
    names = _numbered([*SPECS, *SPECS, *plain])
    saved = [path for path in sorted(SAMPLES.iterdir()) if path.stem != "ranks"]
    return names | {f"{n}{path.name}": path.read_bytes() for path in saved for n in range(3)}


def _check_order(path):
    order = as_order(path if path.suffix == ".json" else path.read_text(errors="surrogateescape"))
    assert _accepted(as_order, json.loads(json.dumps(order.to_dict()))).token == order.token
    repr(order).encode()
    bands = ("blue", "green", "red", "nir", "a", "b")
    for count in (2, 3):  # some orders take no more
        with contextlib.suppress(bm.InputError):
            order.bind(bands[:count], "uint16")
            return
    order.bind(bands, "uint16")


_FORMULAS = [
    "ndwi > 0.1 and not (B04 >= 2e3 or nir != .5)",
    "where(band(1) & 0x0F == 0b11, -red ** 2, log10(band('odd name')) // 7 % 3)",
    "clip(sqrt(abs(nir - red)) / max(1, ndvi, green), 0, min(red, 9))",
    'isin(~band("B03") >> 2, [1, 2 << 1, 3 | 4 ^ 5]) | (0 < +savi * 1.5 <= 1)',
]


def _calculated(formula):
    values = np.arange(4 * 3 * 5, dtype=np.uint8).reshape(4, 3, 5) % 7
    dims, coords = ("band", "y", "x"), {"band": ["B03", "B04", "B08", "odd name"]}
    with warnings.catch_warnings(action="ignore"):
        return bm.calc(xr.DataArray(values, coords, dims), formula).values


def _formulas():
    _calculated("1")  # so that no case has to compile the kernel
    return _numbered(_FORMULAS)


def _check_formula(path):
    result = _calculated(path.read_text(errors="surrogateescape"))
    assert result.shape == (1, 3, 5)
    assert not np.isinf(result).any()


def _square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side, 0], [x, y + side], [x, y]]


def _areas():
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(1e3, 0, 495e3, 0, -1e3, 5100e3)}
    write_raster(Path("scene.tif"), pixels((1, 16, 16)), **grid)
    holed = {"type": "Polygon", "coordinates": [_square(14.9, 45.9, 0.2), _square(15, 46, 0.02)]}
    parts = [holed["coordinates"], [[[179, 0], [-179, 0], [-179, 5]]], [_square(-60, -30, 100)]]
    several = {"type": "MultiPolygon", "coordinates": parts}
    mixed = {"type": "GeometryCollection", "geometries": [{"type": "Point"}, holed]}
    features = [{"type": "Feature", "geometry": each} for each in (None, mixed, several)]
    in_metres = {"type": "Polygon", "coordinates": [_square(499_500, 5_090_500, 4e3)]}
    areas = [
        holed,
        {"type": "FeatureCollection", "features": features},
        in_metres | {"crs": {"properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}},
        holed | {"crs": {"type": "EPSG", "properties": {"code": 4258}}},
    ]
    bm.read("scene.tif", aoi=holed)  # so that no case has to import pyproj
    return {f"{n}.geojson": json.dumps(area).encode() for n, area in enumerate(areas)}


def _check_area(path):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        scene = bm.read("scene.tif", aoi=path)
    assert scene["valid"].data.compute(scheduler="synchronous").any()


def _mtls():
    fields = {"SPACECRAFT_ID": "LANDSAT_8", "SENSOR_ID": "OLI_TIRS", "PROCESSING_LEVEL": "L2SP"}
    fields |= {"LANDSAT_PRODUCT_ID": "LC08", "DATE_ACQUIRED": "2020-10-31", "PRESENT_BAND_2": "Y"}
    fields["FILE_NAME_QUALITY_L1_PIXEL"] = "L_L2SP_1.TIF"
    for n in (1, 2):
        write_raster(Path(name := f"L_L2SP_{n}.TIF"), pixels((1, 4, 4)))
        fields |= {f"FILE_NAME_BAND_{n}": name, f"REFLECTANCE_MULT_BAND_{n}": "2.75e-05"}
        fields[f"REFLECTANCE_ADD_BAND_{n}"] = "-0.2"
    lines = "".join(f'  {key} = "{value}"\n' for key, value in fields.items())
    elements = "".join(f"<{key}>{value}</{key}>\n" for key, value in fields.items())
    return {
        "a_MTL.txt": f"GROUP = ALL\n{lines}END_GROUP = ALL\nEND\n".encode(),
        "a_MTL.xml": f'<?xml version="1.0" encoding="UTF-8"?><ALL>{elements}</ALL>'.encode(),
        "a_MTL.json": json.dumps({"ALL": fields, "LEVEL1": {"PROCESSING_LEVEL": "L1"}}).encode(),
    }


def _check_mtl(path):
    scene = bm.read(path)
    assert all(map(math.isfinite, metadata.scales_of(scene) + metadata.offsets_of(scene)))
    json.dumps(scene.attrs, ensure_ascii=False).encode()  # as outputs store them


def _on_disk(paths):
    return {str(path): Path(path).read_bytes() for path in paths}


def _tiffs():
    values = pixels((2, 20, 20), "uint8")
    profiles = [{"blockysize": 4}, tiled(16), {"bigtiff": True, "endianness": "big", "nodata": 0}]
    paths = [write_raster(Path(f"{n}.tif"), values, **each) for n, each in enumerate(profiles)]
    with rasterio.open(paths[1], "r+") as file:
        file.write_mask(True)
        file.build_overviews([2])
    return _on_disk(paths)


def _check_raster(path):
    corner = bm.read(path)[..., :32, :32]
    corner[(slice(2),) * (corner.ndim - 2)].compute(scheduler="synchronous")


def _check_tiff(path):
    size = path.stat().st_size
    assert tiff.bytes_needed(str(path), size) >= size  # also of what GDAL would refuse first
    _check_raster(path)


def _netcdfs():
    kinds = ("CLASSIC", "64BIT_OFFSET", "64BIT_DATA")
    for kind in kinds:
        with netCDF4.Dataset(f"{kind}.nc", "w", format=f"NETCDF3_{kind}") as file:
            file.title = "fuzz"
            for name, size in (("time", None), ("y", 3), ("x", 5)):
                file.createDimension(name, size)
                file.createVariable(name, "f4", (name,))[:] = np.arange(size or 2)
            file.createVariable("a", "i2", ("time", "y", "x"), fill_value=0)[:] = pixels((2, 3, 5))
            file["a"].scale_factor = 0.5
    return _on_disk(f"{kind}.nc" for kind in kinds)


def _chunks():
    layouts = [
        {"zarr_format": 2, "compressors": numcodecs.Blosc("lz4", blocksize=256)},
        {"zarr_format": 2, "compressors": numcodecs.Blosc("blosclz", shuffle=2)},
        {"zarr_format": 2, "compressors": numcodecs.Blosc(clevel=0)},
        {"compressors": BloscCodec(cname="zstd")},
        {"compressors": BloscCodec(cname="zlib"), "shards": (32, 32)},
    ]
    values = np.tile(pixels((32, 2)), 16)
    for n, layout in enumerate(layouts):
        zarr.create_array(f"{n}.zarr", data=values, chunks=(32, 32), overwrite=True, **layout)
    return _on_disk(sorted(p for p in Path().glob("*.zarr/**/0*") if p.is_file()))


TARGETS = {
    "jobs": Target(_jobs, mutations.of_document, _check_job),
    "footprints": Target(_footprints, mutations.of_text, _check_footprint),
    "orders": Target(_orders, mutations.of_document, _check_order),
    "formulas": Target(_formulas, mutations.of_text, _check_formula),
    "geojson": Target(_areas, mutations.of_document, _check_area),
    "mtl": Target(_mtls, mutations.of_document, _check_mtl),
    "tiff": Target(_tiffs, mutations.of_binary, _check_tiff),
    "netcdf3": Target(_netcdfs, mutations.of_binary, _check_raster),
    "blosc": Target(_chunks, mutations.of_binary, lambda path: _check_raster(path.parts[0])),
}
