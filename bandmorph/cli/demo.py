"""`bandmorph demo`: filter a synthetic scene, and compare with filtering band by band."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from bandmorph.cli import options
from bandmorph.errors import InputError, printable

_FILES = ("scene.tif", "clean.tif", "repaired.tif", "before-after.png")
_TITLE = "Synthetic demo scene"
_DRAWN = ("no filter", "asf, bandmorph", "despike, band by band", "despike, bandmorph")


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "demo",
        description="Make a noisy synthetic scene, filter it on a local cluster, and compare that "
        "with filtering band by band.",
        epilog="example:\n  bandmorph demo -o bandmorph-demo",
    )
    parser.add_argument(
        "-o", "--output", default="bandmorph-demo", metavar="FOLDER", help="default: %(default)s"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that no demo made")
    parser.set_defaults(run=_run)


def _made_by_demo(path: Path) -> bool:
    import rasterio

    try:
        with rasterio.open(path) as raster:
            return raster.tags().get("title") == _TITLE
    except rasterio.RasterioIOError:
        return False


def _draw(path: Path, *scenes: np.ndarray) -> None:
    """Side by side in true colour. GDAL writes it, so that the demo needs no extra."""
    import rasterio

    gap = np.full((3, scenes[0].shape[1], 8), 255, np.uint8)
    panels = [(255 * (scene[2::-1] / 3000).clip(0, 1) ** 0.7).astype(np.uint8) for scene in scenes]
    picture = np.concatenate([part for panel in panels for part in (gap, panel)][1:], axis=2)
    _, height, width = picture.shape
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="PNG", width=width, height=height, count=3, dtype="uint8") as png:
            png.write(picture)
            png.update_tags(title=_TITLE)
        rasterio.shutil.copy(memory.name, path, driver="PNG", WRITE_METADATA_AS_TEXT="YES")


def _compare(scene: np.ndarray, truth: np.ndarray, results: dict[str, np.ndarray]) -> None:
    from bandmorph import measures

    print("\nThe mean absolute error is against the scene without noise. An invented spectrum is")
    print(f"nowhere in the input, which has {scene[0].size:,} pixels.\n")
    print(f"  {'':<25} {'error':>6} {'invented':>9}")
    for name, result in results.items():
        error, invented = measures.mae(truth, result), measures.false_spectra(scene, result)
        print(f"  {name:<25} {error:>6.1f} {invented:>9,}")


def _run(arguments: argparse.Namespace) -> None:
    import rasterio.errors
    import rasterio.shutil

    import bandmorph as bm
    from bandmorph.api.writing import Writer
    from bandmorph.pipeline.runtime.clusters.options import ClusterOptions

    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    noisy, clean, repaired, picture = paths = [Path(arguments.output, name) for name in _FILES]
    for path in paths:
        if path.exists() and not arguments.overwrite and not _made_by_demo(path):
            raise InputError(f"{path} exists. Name another folder with -o, or pass --overwrite.")
    scene, (made, *wrote, drew) = bm.demo_scene(), map(printable, paths)
    bm.write(scene, noisy, overwrite=True, progress=False)
    print(f"Made {made}: a synthetic scene of 4 bands, with 5% of its pixels replaced by noise.")
    with ClusterOptions(workers=2).start() as runner:
        for operator, path in ((bm.asf, clean), (bm.despike, repaired)):
            Writer(operator(bm.read(noisy)), runner, chunks=256).write(path, overwrite=True)
    print(
        f"Wrote {wrote[0]}: its alternating sequential filter, from a local cluster of 2 workers."
    )
    print(f"Wrote {wrote[1]}: the scene with its spikes repaired, from the same cluster.")
    results = {
        "no filter": scene.values,
        "asf, band by band": bm.asf(scene.values, order="marginal"),
        "asf, bandmorph": bm.read(clean).values,
        "3x3 median, band by band": bm.median(scene.values, 3, order="marginal"),
        "despike, band by band": bm.despike(scene.values, order="marginal"),
        "despike, bandmorph": bm.read(repaired).values,
    }
    _draw(picture, *(results[name] for name in _DRAWN))
    print(f"Drew {drew}, from left to right: {'; '.join(_DRAWN)}.")
    _compare(scene.values, bm.demo_scene(noise=0).values, results)
