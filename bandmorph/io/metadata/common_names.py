"""Common names of bands, such as "nir", in the words of STAC's electro-optical extension."""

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


def _spelled_out(name: str) -> str:
    word = re.sub(r"[ _-]", "", name.lower())
    return word if word in _KNOWN else _SYNONYMS.get(word, "")


def implied_by(names: Sequence[str]) -> list[str]:
    """The common name that each of a scene's band names stands for, or ""."""
    upper = [name.upper() for name in names]
    padded = [re.sub(r"^B(\d)$", r"B0\1", name) for name in upper]
    # Many sensors have a B4 or a B11, so some name must be Sentinel-2's alone.
    if set(padded) <= {*SENTINEL_2, "SCL", "AOT", "WVP"} and any(
        name.startswith(("B0", "B8A", "B12")) for name in upper
    ):
        return [SENTINEL_2.get(name, "") for name in padded]
    by_sensor = _LANDSAT_8 if "SR_B6" in upper else {}  # earlier Landsats have no such band
    return [by_sensor.get(name) or _spelled_out(name) for name in upper]


def spellings(common_names: Sequence[str]) -> list[tuple[str, ...]]:
    """For each band, the words in lower case that select it by its common name."""
    # Catalogues call Landsat's only near infrared band nir08.
    stand_in = {} if "nir" in common_names else {"nir": "nir08"}
    others = (_SYNONYMS | stand_in).items()
    return [
        (name, *(word for word, meant in others if meant == name)) if name else ()
        for name in common_names
    ]
