"""Where a raster's pixels lie, as a value that needs no pixels."""

import json
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import Affine

# Two grids are one if no corner differs by more than this part of a pixel.
_ALIGNMENT = 1e-2


def is_rotated(transform: Affine) -> bool:
    return bool(transform.b or transform.d)


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, int]
    transform: Affine | None = None
    crs: CRS | None = None
    gcps: list[GroundControlPoint] | None = None
    rpcs: RPC | None = None
    axes: tuple[xr.Variable, xr.Variable] | None = None  # The y and x coordinates as stored.

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """The height and width of a pixel in the units of the CRS."""
        t = self.transform
        return None if t is None else (math.hypot(t.b, t.e), math.hypot(t.a, t.d))

    @property
    def bounds(self) -> tuple[float, float, float, float] | None:
        """Left, bottom, right and top."""
        if self.transform is None:
            return None
        xs, ys = zip(*(self.transform @ corner for corner in self._corners), strict=True)
        return min(xs), min(ys), max(xs), max(ys)

    @property
    def _corners(self) -> list[tuple[int, int]]:
        return [(column, row) for column in (0, self.shape[1]) for row in (0, self.shape[0])]

    def __str__(self) -> str:
        text = f"{self.shape[1]} x {self.shape[0]} pixels"
        if self.transform is not None and self.pixel_size:
            corner = f"({self.transform.c:.10g}, {self.transform.f:.10g})"
            text += f" of {self.pixel_size[1]:.6g} from {corner}"
        return f"{text}, {crs_name(self.crs) or 'no CRS'}"

    def matches(self, other: "Grid") -> bool:
        if self.shape != other.shape or self.crs != other.crs:
            return False
        if self.transform is None or other.transform is None:
            return self.transform is other.transform
        relative = ~self.transform @ other.transform
        return all(math.dist(relative @ at, at) < _ALIGNMENT for at in self._corners)

    def moved(self, to_old: Affine, shape: tuple[int, int]) -> "Grid":
        """The grid whose pixel (column, row) lies at `to_old` of it in this one."""
        if to_old == Affine.identity() and shape == self.shape:
            return self
        return Grid(
            shape,
            None if self.transform is None else self.transform @ to_old,
            self.crs,
            self.gcps and [_move_gcp(gcp, ~to_old) for gcp in self.gcps],
            self.rpcs and _move_rpcs(self.rpcs, ~to_old),
        )

    def window(self, rows: slice, cols: slice) -> "Grid":
        shape = (rows.stop - rows.start, cols.stop - cols.start)
        axes = self.axes and (self.axes[0][rows], self.axes[1][cols])
        return replace(self.moved(Affine.translation(cols.start, rows.start), shape), axes=axes)

    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that rioxarray and odc-geo read this grid from."""
        placed = self.transform is not None or self.gcps or self.rpcs
        coords: dict[Hashable, xr.Variable] = {}
        if axes := self.axes or (self._computed_axes() if placed else None):
            for dim, axis in zip(("y", "x"), axes, strict=True):
                coords[dim] = xr.Variable((dim,), axis.values, axis.attrs, axis.encoding)
        if placed or self.crs:
            coords["spatial_ref"] = xr.Variable((), 0, self._grid_mapping())
        return coords

    def _computed_axes(self) -> tuple[xr.Variable, xr.Variable]:
        rows, cols = (np.arange(size) + 0.5 for size in self.shape)
        t = self.transform
        if t is None or is_rotated(t):
            # Pixel units, so that a slice still knows its place.
            encoding = {} if t is None else {"_transform": tuple(t[:6])}
            return xr.Variable("y", rows, None, encoding), xr.Variable("x", cols, None, encoding)
        y_attrs, x_attrs = axis_attrs(self.crs)
        return (
            xr.Variable("y", t.f + t.e * rows, y_attrs),
            xr.Variable("x", t.c + t.a * cols, x_attrs),
        )

    def _grid_mapping(self) -> dict[str, str]:
        attrs = {}
        if self.crs:
            attrs["crs_wkt"] = attrs["spatial_ref"] = self.crs.to_wkt()
        if self.transform is not None:
            attrs["GeoTransform"] = " ".join(repr(float(n)) for n in self.transform.to_gdal())
        if self.gcps:
            features = [_gcp_feature(gcp) for gcp in self.gcps]
            attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
        if self.rpcs:
            attrs["rpcs"] = json.dumps(self.rpcs.to_dict())
        return attrs


def crs_name(crs: CRS | None) -> str | None:
    """A short name, such as EPSG:32633."""
    if not crs:
        return None
    authority = crs.to_authority()
    return ":".join(authority) if authority else crs.to_proj4() or crs.to_wkt()


def axis_attrs(crs: CRS | None) -> tuple[dict[str, str], dict[str, str]]:
    y, x = {"axis": "Y"}, {"axis": "X"}
    if crs and crs.is_geographic:
        y |= {"standard_name": "latitude", "units": "degrees_north"}
        x |= {"standard_name": "longitude", "units": "degrees_east"}
    elif crs and crs.is_projected:
        y |= {"standard_name": "projection_y_coordinate", "units": crs.linear_units}
        x |= {"standard_name": "projection_x_coordinate", "units": crs.linear_units}
    return y, x


def _gcp_feature(gcp: GroundControlPoint) -> dict[str, object]:
    point = [gcp.x, gcp.y] if gcp.z is None else [gcp.x, gcp.y, gcp.z]
    return {
        "type": "Feature",
        "properties": {"id": gcp.id, "info": gcp.info, "row": gcp.row, "col": gcp.col},
        "geometry": {"type": "Point", "coordinates": point},
    }


def parse_gcps(collection: str | dict[str, Any]) -> list[GroundControlPoint]:
    gcps = []
    for feature in _parsed(collection)["features"]:
        about, point = feature["properties"], feature["geometry"]["coordinates"]
        x, y, z = (*point, None)[:3]
        gcps.append(
            GroundControlPoint(about["row"], about["col"], x, y, z, about["id"], about["info"])
        )
    return gcps


def parse_rpcs(fields: str | dict[str, Any]) -> RPC:
    return RPC(**_parsed(fields))


def _parsed(value: str | dict[str, Any]) -> dict[str, Any]:
    return json.loads(value) if isinstance(value, str) else value


def _move_gcp(gcp: GroundControlPoint, to_new: Affine) -> GroundControlPoint:
    column, row = to_new @ (gcp.col, gcp.row)
    return GroundControlPoint(row, column, gcp.x, gcp.y, gcp.z, gcp.id, gcp.info)


def _move_rpcs(rpcs: RPC, to_new: Affine) -> RPC:
    # RPCs count from the centre of the first pixel, transforms from its corner.
    column, row = to_new @ (rpcs.samp_off + 0.5, rpcs.line_off + 0.5)
    moved = {
        "samp_off": column - 0.5,
        "line_off": row - 0.5,
        "samp_scale": rpcs.samp_scale * to_new.a,
        "line_scale": rpcs.line_scale * to_new.e,
    }
    return RPC(**rpcs.to_dict() | moved)
