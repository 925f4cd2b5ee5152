"""Areas of interest: polygons that crop a raster, and mark what lies outside them."""

from bandmorph.io.aoi.clipping import clip
from bandmorph.io.aoi.loading import Aoi, AoiLike, load

__all__ = ["Aoi", "AoiLike", "clip", "load"]
