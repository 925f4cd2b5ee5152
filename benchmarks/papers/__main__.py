"""Repeat the papers' experiments; print the tables and save them with their figures."""

import argparse
import sys
from pathlib import Path

from bandmorph.errors import InputError
from benchmarks.papers import images, levelings, medians, ordering

ON_IMAGES = {
    "levelings": levelings.snr_and_flat_zones,
    "jpeg": levelings.jpeg_saving,
    "noise": medians.error_against_noise,
    "regions": medians.region_counts,
    "sharpening": medians.sharpening,
}
SYNTHETIC = {
    "neighbourhood": ordering.neighbourhood,
    "toy": ordering.toy,
    "tensors": ordering.tensors,
}
_SMALLEST_SIDE = 16


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    add = parser.add_argument
    add("rasters", nargs="*", help="images to use instead of scikit-image's five photographs")
    add("-o", "--output", type=Path, required=True, help="folder for report.md and the figures")
    add("--only", nargs="+", choices=[*SYNTHETIC, *ON_IMAGES], help="experiments to run")
    add("--side", type=int, default=256, help="side of the square cut from each image (256)")
    add("--quick", action="store_true", help="one small image, to check that everything runs")
    return parser


def _load(options: argparse.Namespace) -> images.Images:
    if options.side < _SMALLEST_SIDE:
        raise InputError(f"--side must be at least {_SMALLEST_SIDE}.")
    side = min(options.side, 40) if options.quick else options.side
    names = [Path(path).stem for path in options.rasters]
    names = names if len(set(names)) == len(names) else options.rasters
    loaded = {n: images.raster(p, side) for n, p in zip(names, options.rasters, strict=True)}
    return dict(list((loaded or images.photographs(side)).items())[: 1 if options.quick else None])


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        pictures = _load(options)
        options.output.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    sections = []
    for name in options.only or [*SYNTHETIC, *ON_IMAGES]:
        if name in SYNTHETIC:
            tables = SYNTHETIC[name](options.output, options.quick)
        else:
            tables = ON_IMAGES[name](pictures, options.output)
        for table in tables:
            sections.append(table.markdown())
            print(sections[-1], end="\n\n", flush=True)
    (options.output / "report.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    return 0


if __name__ == "__main__":
    sys.exit(main())
