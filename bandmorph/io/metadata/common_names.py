"""Common names of bands, such as "nir", in the words of STAC's electro-optical extension."""

import functools
import re
from collections.abc import Sequence

# In spectral order, which is also the order of the band_id in a product's metadata.
SENTINEL_2 = {
    **{"B01": "coastal", "B02": "blue", "B03": "green", "B04": "red", "B05": "rededge1"},
    **{"B06": "rededge2", "B07": "rededge3", "B08": "nir", "B8A": "nir08", "B09": "nir09"},
    **{"B10": "cirrus", "B11": "swir16", "B12": "swir22"},
}
_LANDSAT_8 = {
    **{"SR_B1": "coastal", "SR_B2": "blue", "SR_B3": "green", "SR_B4": "red", "SR_B5": "nir"},
    **{"SR_B6": "swir16", "SR_B7": "swir22"},
}
_SYNONYMS = {"nearinfrared": "nir", "swir1": "swir16", "swir2": "swir22"}
_KNOWN = {*SENTINEL_2.values(), "pan", "yellow", "rededge", "lwir", "lwir11", "lwir12"}
# Catalogues that know only "rededge" give it to all of these bands of Sentinel-2.
_RED_EDGE = ("B05", "B06", "B07", "B8A")

NUMBERED = re.compile(r"B\d+[A-Z]?", re.IGNORECASE)
SIZE_SUFFIX = re.compile(r"(?<=.)[_-]R?(\d+)m$", re.IGNORECASE)  # As in B08_10m.
_kept = functools.lru_cache(8)  # each step of a chain asks again, for all of its bands


def _unsized(name: str) -> str:
    return SIZE_SUFFIX.sub("", name)


def _padded(name: str) -> str:
    return re.sub(r"^B(\d)$", r"B0\1", name.upper())


def spelled_out(name: str) -> str:
    """The common name that `name` is a spelling of, or ""."""
    word = re.sub(r"[ _-]", "", _unsized(name).lower())
    return word if word in _KNOWN else _SYNONYMS.get(word, "")


def _are_sentinel_2s(names: Sequence[str]) -> bool:
    """Whether the names tell Sentinel-2 from the other sensors that number their bands."""
    numbered = {name for name in names if NUMBERED.fullmatch(name)}
    bands, upper = set(map(_padded, numbered)), {name.upper() for name in names}
    if not bands <= SENTINEL_2.keys():
        return False
    if upper & {"B8A", "SCL"}:
        return True
    if bands == {f"B{number:02}" for number in range(1, len(bands) + 1)}:
        return False  # Any sensor's bands may be counted from 1.
    # Landsat has no B12. Its B08 is seldom stacked, and then with all, its thermal B10 too.
    if "B12" in upper or ("B08" in upper and "B10" not in bands):
        return True
    # Landsat 8 has the same visible bands, and MODIS, which has not, writes them in lower case.
    visible = {"B02", "B03", "B04"}
    may_be_thermal = "B11" in numbered and upper & {"FMASK", "QA_PIXEL"}
    return bool(numbered & visible) and numbered <= {*visible, "B11"} and not may_be_thermal


def implied_by(names: Sequence[str]) -> list[str]:
    """The common name that each of a scene's band names stands for, or ""."""
    return list(_implied_by(tuple(names)))


@_kept
def _implied_by(given: tuple[str, ...]) -> list[str]:
    names = list(map(_unsized, given))
    padded = list(map(_padded, names))
    by_sensor = _LANDSAT_8 if "SR_B6" in padded else {}  # earlier Landsats have no such band
    if _are_sentinel_2s(names):
        by_sensor = SENTINEL_2
    return [by_sensor.get(name) or spelled_out(name) for name in padded]


def spellings(common_names: Sequence[str], names: Sequence[str]) -> list[tuple[str, ...]]:
    """For each band, the words in lower case that select it besides its own name."""
    return list(_spellings(tuple(common_names), tuple(names)))


@_kept
def _spellings(common_names: tuple[str, ...], names: tuple[str, ...]) -> list[tuple[str, ...]]:
    # The B08 of B08_10m or data_B08.
    cores = [_unsized(name).rpartition("_")[2].upper() for name in names]
    exact = [
        SENTINEL_2[core] if common == "rededge" and core in _RED_EDGE else common
        for common, core in zip(common_names, cores, strict=True)
    ]
    # Catalogues call Landsat's only near infrared band nir08.
    others = _SYNONYMS | ({} if "nir" in exact else {"nir": "nir08"})
    result = []
    for common, name, core in zip(common_names, exact, cores, strict=True):
        words = [common, name, *(word for word, meant in others.items() if meant == name)]
        words += [core.lower()] if NUMBERED.fullmatch(core) else []
        result.append(tuple(word for word in dict.fromkeys(words) if word))
    return result
