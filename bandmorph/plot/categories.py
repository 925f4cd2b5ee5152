"""Distinct colours for masks, classes and regions, and the legends that explain them."""

import colorsys
from collections.abc import Mapping, Sequence

import numpy as np

from bandmorph.io import metadata
from bandmorph.io.products.sentinel2 import SCL_CLASSES
from bandmorph.plot.colours import Colour, Entry, Painting, Palette, invalid_entry, with_alpha
from bandmorph.plot.views import Thumbnail, View


def _parsed(text: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(text), np.uint8).reshape(-1, 3)


# Each is far from the next, and none is as pale as the background or as invalid pixels.
_DISTINCT = _parsed(
    "6b4c9a 2f7fc1 f28e2b 3fa34d d63c3c 4cc9d9 8c5a3c ee82c3 b5c92f 1b3a75 "
    "f2cf3d 0f7b72 b02a8f 9fd68f 7d1f2e 9db7f0 7a7a1e f7b199 4a4a4a b98be0"
)
_BACKGROUND: Colour = (250, 248, 242)
_TRUE: Colour = (31, 95, 168)
# Sentinel-2 products name their classes, and leave the customary colours to the viewer.
_SCL_COLOURS = _parsed(
    "000000 e02020 2f2f2f 6e4420 3a9a44 f0d860 2050d0 808080 b8b8b8 ffffff 64c8ff ff96ff"
)
_LISTED_REGIONS = 10
_RECOLOURINGS = 40


def _fill(sample: Thumbnail, values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The sample in the colours that `table` has for the sorted `values`."""
    places = np.searchsorted(values, sample.pixels[0])
    return with_alpha(np.vstack([table, _BACKGROUND])[places], sample.valid)


def _present(samples: Sequence[Thumbnail]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values of the valid cells, and the number of cells of each."""
    values = [sample.pixels[0][sample.valid] for sample in samples]
    return np.unique(np.concatenate(values), return_counts=True)


def masks(samples: Sequence[Thumbnail]) -> list[Painting]:
    legend = [Entry("true", _TRUE), Entry("false", _BACKGROUND), *invalid_entry(samples)]
    flags, table = np.array([False, True]), np.array([_BACKGROUND, _TRUE])
    return [Painting(_fill(sample, flags, table), legend) for sample in samples]


def _class_colours(values: Sequence[int], palette: Palette) -> np.ndarray:
    """A class has the colour of its number in every picture, unless a lower class took that."""
    colours, free = [], list(range(len(_DISTINCT)))
    for position, value in enumerate(values):
        if value in palette:
            colours.append(palette[value][:3])
        elif free:
            free.remove(slot := min(free, key=lambda slot: (slot - value) % len(_DISTINCT)))
            colours.append(_DISTINCT[slot].tolist())
        else:  # steps of the golden ratio never come back to a hue
            shade = colorsys.hls_to_rgb(position * 0.618034 % 1, 0.35 + position % 3 / 6, 0.9)
            colours.append([int(255 * part) for part in shade])
    return np.array(colours, np.uint8).reshape(-1, 3)


def _class_text(number: int, name: str) -> str:
    return name if str(number) in name.split() else f"{number} {name}".strip()


def classes(samples: Sequence[Thumbnail], view: View) -> list[Painting]:
    """Class maps with one legend, under the colours and names of `view`."""
    names: Mapping[int, str] = metadata.class_names_of(view.array) or {}
    customary = dict(enumerate(_SCL_COLOURS.tolist())) if names == SCL_CLASSES else {}
    customary = customary or ({} if 0 in names else {0: _BACKGROUND})  # unclassified, as a rule
    values, _ = _present(samples)
    numbers = [int(value) for value in values.tolist()]
    table = _class_colours(numbers, metadata.colormap_of(view.array) or customary)
    legend = [
        Entry(_class_text(number, names.get(number, "")), colour)
        for number, colour in zip(numbers, table.tolist(), strict=True)
    ]
    legend += invalid_entry(samples)
    return [Painting(_fill(sample, values, table), legend, "class") for sample in samples]


def _neighbours(places: np.ndarray) -> np.ndarray:
    """The (2, n) pairs of different regions in cells that touch. No region is -1."""
    shifts = (
        (places[:, :-1], places[:, 1:]),
        (places[:-1], places[1:]),
        (places[:-1, :-1], places[1:, 1:]),
        (places[:-1, 1:], places[1:, :-1]),
    )
    return np.hstack([np.stack([a, b])[:, (a != b) & (a >= 0) & (b >= 0)] for a, b in shifts])


def _region_colours(numbers: np.ndarray, sizes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Each region has the colour of its number, unless it is paired with a larger one of that."""
    slots = (numbers % len(_DISTINCT)).astype(np.int8)
    smaller, larger = np.where(sizes[pairs[0]] < sizes[pairs[1]], pairs, pairs[::-1])
    random = np.random.default_rng(0)
    for _ in range(_RECOLOURINGS):
        if not (clashing := smaller[slots[smaller] == slots[larger]]).size:
            break
        slots[clashing] = random.integers(len(_DISTINCT), size=clashing.size)
    return _DISTINCT[slots]


def _middle(region: np.ndarray) -> tuple[int, int, bool]:
    """A row and column well inside a region, and whether a number has room there."""
    depth, most = 0, max(region.shape) // 50 + 1
    while depth < most:
        inner = np.pad(region, 1)
        inner = region & inner[:-2, 1:-1] & inner[2:, 1:-1] & inner[1:-1, :-2] & inner[1:-1, 2:]
        if not inner.any():
            break
        region, depth = inner, depth + 1
    cells = np.argwhere(region)
    row, column = cells[np.square(cells - cells.mean(axis=0)).sum(axis=1).argmin()].tolist()
    return row, column, 2 * depth + 1 > max(region.shape) / 40


def _largest(cells: np.ndarray, is_whole: bool) -> np.ndarray:
    """The positions of the regions to list. A cell or two of a shrunk view tell no size."""
    least = 1 if is_whole or np.count_nonzero(cells) <= _LISTED_REGIONS else 4
    largest = np.argsort(-cells, kind="stable")[:_LISTED_REGIONS]
    return np.sort(largest[cells[largest] >= least])


def _heading(numbers: np.ndarray, listed: int, is_whole: bool) -> str:
    if not numbers.size:
        return "no region"
    lines = [f"{numbers.size:,} region{'s' * (numbers.size > 1)}{'' if is_whole else ' shown'}"]
    if not is_whole and numbers.size < numbers[-1]:
        lines.append(f"numbered up to {numbers[-1]:,}")
    return ",\n".join(lines) + (";\nthe largest:" if 0 < listed < numbers.size else "")


def labels(samples: Sequence[Thumbnail], view: View) -> list[Painting]:
    """Label rasters in which a number has one colour. Each lists and marks its largest regions."""
    regions = [Thumbnail(pixels, valid & (pixels[0] != 0)) for pixels, valid in samples]
    numbers, sizes = _present(regions)
    places = [
        np.where(inside, np.searchsorted(numbers, pixels[0]), -1).astype(np.int32)
        for pixels, inside in regions
    ]
    counts = [np.bincount(place[place >= 0], minlength=numbers.size) for place in places]
    largest = [_largest(cells, view.step == 1) for cells in counts]
    # Besides neighbours, consecutive numbers must differ, and all that a legend lists.
    in_turn = _neighbours(np.arange(numbers.size, dtype=np.int32)[None])
    in_legends = (listed[np.array(np.triu_indices(listed.size, 1))] for listed in largest)
    pairs = np.hstack([*map(_neighbours, places), in_turn, *in_legends], dtype=np.int32)
    table, paintings = _region_colours(numbers, sizes, pairs), []
    for sample, place, cells, listed in zip(samples, places, counts, largest, strict=True):
        legend = [
            Entry(str(numbers[at]), table[at].tolist(), _middle(place == at)) for at in listed
        ]
        legend += [Entry("background", _BACKGROUND)] * bool((sample.valid & (place < 0)).any())
        paintings.append(
            Painting(
                with_alpha(np.vstack([table, _BACKGROUND])[place], sample.valid),
                [*legend, *invalid_entry([sample])],
                _heading(numbers[cells > 0], listed.size, view.step == 1),
            )
        )
    return paintings
