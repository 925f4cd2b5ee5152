"""Angulo & Serra 2003: levelings under five colour orders, and what they save in a JPEG."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

import bandmorph as bm
from benchmarks.papers.images import Images, save_sheet
from benchmarks.papers.report import Table

ORDERS = ("mm-rgb", "i-rgb", "lsh", "slh", "hsl")

# SNR in dB and flat-zone reduction in percent, for each of ORDERS.
PUBLISHED = {
    "ASF 5": ((21.9, 37.1), (22.1, 37.5), (22.4, 38.0), (17.4, 40.0), (17.8, 39.4)),
    "ASF 10": ((18.3, 44.3), (18.7, 44.8), (19.1, 45.3), (15.5, 46.4), (14.3, 46.4)),
    "ASF 15": ((16.6, 48.9), (16.7, 49.8), (17.2, 50.1), (13.9, 51.7), (14.3, 49.6)),
    "VMF 7": ((23.8, 33.6), (24.1, 34.1), (24.0, 31.0), (22.3, 26.9), (22.2, 31.1)),
    "VMF 11": ((21.9, 39.9), (22.7, 40.3), (22.3, 37.6), (20.0, 34.2), (20.6, 33.5)),
    "VMF 11×2": ((20.8, 44.9), (21.4, 45.3), (20.9, 43.2), (18.9, 38.5), (19.4, 37.8)),
}
_JPEG_QUALITY = 20


def _leveled(image: np.ndarray, marker: str, order: str) -> np.ndarray:
    return bm.leveling(image, marker.lower().replace(" ", ":").replace("×", "x"), order=order)


def _scores(image: np.ndarray, marker: str, order: str) -> tuple[float, float]:
    result = _leveled(image, marker, order)
    return bm.measures.snr(image, result), bm.measures.flat_zone_reduction(image, result)


def snr_and_flat_zones(images: Images, folder: Path) -> list[Table]:
    rows: list[tuple[object, ...]] = []
    for marker, published in PUBLISHED.items():
        ours = [
            np.mean([_scores(image, marker, order) for image in images.values()], axis=0)
            for order in ORDERS
        ]
        for source, cells in (("published", published), ("ours", ours)):
            rows.append((marker, source, *(f"{snr:.1f} / {fzr:.1f}" for snr, fzr in cells)))
    sheet = {
        name: {"original": image} | {order: _leveled(image, "ASF 10", order) for order in ORDERS}
        for name, image in images.items()
    }
    save_sheet(folder / "levelings.png", sheet)
    title = "Levelings: SNR (dB) / flat-zone reduction (%)"
    return [Table(title, ("Marker", "Source", *ORDERS), rows, "Means over the images.")]


def _jpeg_bytes(image: np.ndarray) -> int:
    stream = io.BytesIO()
    Image.fromarray(np.dstack(list(image))).save(stream, "JPEG", quality=_JPEG_QUALITY)
    return stream.tell()


def jpeg_saving(images: Images, folder: Path) -> list[Table]:
    rows: list[tuple[object, ...]] = [
        ("Carmen (published)", 6477, "11.3", "–"),
        ("Baboon (published)", "–", "30", "–"),
        ("Lenna (published)", "–", "–", "over 35"),
    ]
    sheet = {}
    for name, image in images.items():
        results = {
            "lsh, VMF 11": _leveled(image, "VMF 11", "lsh"),
            "i-rgb, ASF 15": _leveled(image, "ASF 15", "i-rgb"),
        }
        size = _jpeg_bytes(image)
        savings = (100 * (1 - _jpeg_bytes(result) / size) for result in results.values())
        rows.append((name, size, *(f"{saving:.1f}" for saving in savings)))
        sheet[name] = {"original": image} | results
    save_sheet(folder / "jpeg.png", sheet)
    header = ("Image", "JPEG bytes", "lsh, VMF 11", "i-rgb, ASF 15")
    return [Table(f"JPEG at quality {_JPEG_QUALITY}: saving after a leveling (%)", header, rows)]
