"""The commands, grouped by task, for `bandmorph --help` and the manual's reference."""

import textwrap
from collections.abc import Mapping

_WIDTH = 80
# Holds a command that is in no group yet, so that none can go missing.
OTHERS = "Other commands"

GROUPS: dict[str, dict[str, str]] = {
    "Look at a raster": {
        "show": "Draw a raster as a PNG picture",
        "info": "List its bands, size, CRS and nodata",
        "compare": "Measure what a filter changed",
        "demo": "Try the filters on a synthetic scene",
    },
    "Mask clouds and composite": {
        "apply-mask": "Mask clouds, shadows or any other pixels",
        "clean-mask": "Tidy a cloud mask and buffer it",
        "median-composite": "Make one cloud-free scene from several dates",
    },
    "Repair and denoise": {
        "despike": "Replace hot and dead pixels, and nothing else",
        "fill-gaps": "Fill gaps and voids from the nearest valid pixel",
        "simplify": "Flatten each object to one of its own spectra",
        "asf": "Remove bright and dark specks, size by size",
        "median": "Smooth with the middle pixel of each window",
        "vector-median": "Smooth with the most typical pixel of each window",
        "d-alpha": "Sharpen edges, comparing pixels by an order",
        "d-alpha-beta": "Sharpen edges, comparing pixels by distance",
    },
    "Indices and class maps": {
        "calc": "Compute NDVI, a threshold or any band maths",
        "sieve": "Merge patches under a minimum mapping unit",
        "majority": "Smooth a class map by majority vote",
        "building-index": "Score bright, compact structures (MBI)",
        "shadow-index": "Score dark, compact structures (MSI)",
        "profile": "Make features for a classifier, by size",
        "area-profile": "Make features for a classifier, by area",
    },
    "Objects and polygons": {
        "segment": "Divide a scene into objects of like spectra",
        "label": "Number the patches of a mask or class map",
        "watershed": "Grow markers into objects that meet at edges",
        "filter-regions": "Keep objects by their area, shape or statistics",
        "regions": "Write polygons or a table, with zonal statistics",
        "distance": "Measure the distance to the nearest object",
    },
    "Elevation": {
        "fill-holes": "Fill the sinks of a DEM, or give their depth",
        "h-maxima": "Remove peaks up to a given height",
        "h-minima": "Remove pits up to a given depth",
        "regional-maxima": "Flag the tops of peaks",
        "regional-minima": "Flag the bottoms of pits",
    },
    "Morphology": {
        "erosion": "Take the least pixel of each window",
        "dilation": "Take the greatest pixel of each window",
        "rank": "Take the pixel at a quantile of each window",
        "opening": "Remove small bright details",
        "closing": "Remove small dark details",
        "opening-by-reconstruction": "Remove small bright regions, and move no edge",
        "closing-by-reconstruction": "Remove small dark regions, and move no edge",
        "area-opening": "Remove bright regions under a given area",
        "area-closing": "Remove dark regions under a given area",
        "reconstruction": "Grow a seed under a mask",
        "leveling": "Flatten the details that a marker lacks",
        "gradient": "Find edges",
        "white-tophat": "Keep only small bright details",
        "black-tophat": "Keep only small dark details",
    },
    "Orders of pixels": {
        "fit-order": "Fit an order to a scene, and save it for others",
        "encode": "Turn pixels into codes that sort as they do",
        "decode": "Turn codes back into pixels",
    },
    "Batches": {
        "run": "Run a job file over many scenes",
        "compile": "Compile kernels ahead of time",
    },
}


def grouped(descriptions: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """For each task, its commands and their lines. `descriptions` has every command."""
    listed = {name for group in GROUPS.values() for name in group}
    others = {name: text for name, text in descriptions.items() if name not in listed}
    return GROUPS | ({OTHERS: others} if others else {})


def as_text(descriptions: Mapping[str, str]) -> str:
    column, lines = max(map(len, descriptions)) + 4, []
    for task, group in grouped(descriptions).items():
        lines += ["", f"{task}:"]
        for name, text in group.items():
            short = textwrap.shorten(text, _WIDTH - column, placeholder="...")
            lines.append(f"  {name}".ljust(column) + short)
    return "\n".join(lines)
