"""Polygons for the tests, and what `read` makes of them."""

import numpy as np

import bandmorph as bm
from bandmorph.io.metadata import transform_of
from tests.io.inputs import TRANSFORM, UTM


def polygon(*rings):
    closed = [[list(map(float, point)) for point in (*ring, ring[0])] for ring in rings]
    return {"type": "Polygon", "coordinates": closed}


def box(left, bottom, right, top):
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def on_map(ring, transform=TRANSFORM):
    """A ring that is given in columns and rows."""
    return [transform @ tuple(point) for point in ring]


def collection(*geometries, crs=UTM):
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in geometries]
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return {"type": "FeatureCollection", "features": features, **named}


def window_in(whole, part):
    left, top = (round(at) for at in ~transform_of(whole) @ transform_of(part) @ (0, 0))
    return slice(top, top + part.shape[-2]), slice(left, left + part.shape[-1])


def inside(path, aoi, **options):
    """The valid pixels, put back on the uncropped grid."""
    whole, part = bm.read(path), bm.read(path, aoi=aoi, **options)
    found = np.zeros(whole.shape[-2:], bool)
    found[window_in(whole, part)] = part["valid"].compute(scheduler="synchronous")
    return found
