"""Angulo & Serra 2003: levelings under five colour orders, and what they save in a JPEG.

`simplify`, a connected filter that needs no order, is set beside them.
"""

import io
from bisect import bisect_left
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
# In steps of 2%, from none to one that merges any 8-bit image of a usual size into one zone.
_SCALES = (0.0, *(2 ** (step / 32) for step in range(20 * 32)))
_MATCHED = "simplify at equal zones", "simplify at equal SNR"


def _leveled(image: np.ndarray, marker: str, order: str) -> np.ndarray:
    return bm.leveling(image, marker.lower().replace(" ", ":").replace("×", "x"), order=order)


def _scores(image: np.ndarray, marker: str, order: str) -> tuple[float, float]:
    result = _leveled(image, marker, order)
    return bm.measures.snr(image, result), bm.measures.flat_zone_reduction(image, result)


def _at_equal_snr(image: np.ndarray, leveled: np.ndarray) -> np.ndarray:
    """`simplify` at the last scale before its SNR falls under the leveling's."""
    snr = bm.measures.snr(image, leveled)

    def is_worse(scale: float) -> bool:
        return bm.measures.snr(image, bm.simplify(image, scale=scale)) < snr

    return bm.simplify(image, scale=_SCALES[bisect_left(_SCALES, True, key=is_worse) - 1])


def _at_equal_zones(image: np.ndarray, leveled: np.ndarray) -> np.ndarray:
    """`simplify` at the first scale that leaves no more flat zones than the leveling."""
    zones = bm.measures.flat_zones(leveled)

    def is_as_flat(scale: float) -> bool:
        return bm.measures.flat_zones(bm.simplify(image, scale=scale)) <= zones

    last = len(_SCALES) - 1
    return bm.simplify(image, scale=_SCALES[bisect_left(_SCALES, True, hi=last, key=is_as_flat)])


def _beside_simplify(images: Images, marker: str, order: str) -> tuple[object, ...]:
    figures = []
    for image in images.values():
        leveled = _leveled(image, marker, order)
        results = leveled, _at_equal_zones(image, leveled), _at_equal_snr(image, leveled)
        figures.append([(bm.measures.snr(image, x), bm.measures.flat_zones(x)) for x in results])
    snr, zones = np.transpose(figures)  # each is (result, image)
    gains, ratios = snr[1] - snr[0], zones[0] / zones[2]
    return (
        marker,
        order,
        *(f"{a:.1f} / {b:.0f}" for a, b in zip(snr.mean(1), zones.mean(1), strict=True)),
        f"{gains.min():.1f} to {gains.max():.1f}",
        f"{ratios.min():.0f} to {ratios.max():.0f}",
    )


def snr_and_flat_zones(images: Images, folder: Path) -> list[Table]:
    rows: list[tuple[object, ...]] = []
    beside = []
    for marker, published in PUBLISHED.items():
        ours = [
            np.mean([_scores(image, marker, order) for image in images.values()], axis=0)
            for order in ORDERS
        ]
        for source, cells in (("published", published), ("ours", ours)):
            rows.append((marker, source, *(f"{snr:.1f} / {fzr:.1f}" for snr, fzr in cells)))
        best = ORDERS[np.argmax([snr for snr, _ in ours])]
        beside.append(_beside_simplify(images, marker, best))
    sheet = {
        name: {"original": image} | {order: _leveled(image, "ASF 10", order) for order in ORDERS}
        for name, image in images.items()
    }
    save_sheet(folder / "levelings.png", sheet)
    title = "Levelings: SNR (dB) / flat-zone reduction (%)"
    ranges = "dB gained at equal zones", "Times fewer zones at equal SNR"
    return [
        Table(title, ("Marker", "Source", *ORDERS), rows, "Means over the images."),
        Table(
            "simplify beside the levelings: SNR (dB) / flat zones",
            ("Marker", "Order", "Leveling", *_MATCHED, *ranges),
            beside,
            "Means, then ranges, over the images. Each marker has the order with the best SNR.",
        ),
    ]


def _jpeg_bytes(image: np.ndarray) -> int:
    stream = io.BytesIO()
    Image.fromarray(np.dstack(list(image))).save(stream, "JPEG", quality=_JPEG_QUALITY)
    return stream.tell()


def _saving(image: np.ndarray, result: np.ndarray) -> float:
    return 100 * (1 - _jpeg_bytes(result) / _jpeg_bytes(image))


def jpeg_saving(images: Images, folder: Path) -> list[Table]:
    rows: list[tuple[object, ...]] = [
        ("Carmen (published)", 6477, "11.3", "–"),
        ("Baboon (published)", "–", "30", "–"),
        ("Lenna (published)", "–", "–", "over 35"),
    ]
    beside: list[tuple[object, ...]] = []
    sheet = {}
    for name, image in images.items():
        results = {
            "lsh, VMF 11": _leveled(image, "VMF 11", "lsh"),
            "i-rgb, ASF 15": _leveled(image, "ASF 15", "i-rgb"),
        }
        savings = (_saving(image, result) for result in results.values())
        rows.append((name, _jpeg_bytes(image), *(f"{saving:.1f}" for saving in savings)))
        sheet[name] = {"original": image}
        for leveling, leveled in results.items():
            simplified = _at_equal_snr(image, leveled)
            trio = leveled, _at_equal_zones(image, leveled), simplified
            beside.append((name, leveling, *(f"{_saving(image, x):.1f}" for x in trio)))
            sheet[name] |= {leveling: leveled, f"simplify as {leveling}": simplified}
    save_sheet(folder / "jpeg.png", sheet)
    title = f"JPEG at quality {_JPEG_QUALITY}: saving after"
    header = ("Image", "JPEG bytes", "lsh, VMF 11", "i-rgb, ASF 15")
    return [
        Table(f"{title} a leveling (%)", header, rows),
        Table(f"{title} simplify (%)", ("Image", "Leveling", "Its saving", *_MATCHED), beside),
    ]
