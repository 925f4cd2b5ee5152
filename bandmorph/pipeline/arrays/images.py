"""Sees any kind of image as (*extra, band, y, x) pixels, and gives results its kind back."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bandmorph.errors import InputError
from bandmorph.io.storage import limits
from bandmorph.operators.expression import Node
from bandmorph.operators.validity import representable
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.tiles.recipe import InputArray, Pixels, Recipe

if TYPE_CHECKING:
    import xarray as xr

    from bandmorph.io.metadata.bands import Band

MASK_COORDINATES = ("valid", "alpha")


def _is(image: object, module: str, *names: str) -> bool:
    """`isinstance` that does not import a library which the caller never did."""
    library = sys.modules.get(module)
    return library is not None and isinstance(image, tuple(getattr(library, n) for n in names))


def without_tree(image: Any) -> Any:
    """A node of a DataTree as its Dataset, and anything else as it is."""
    if not _is(image, "xarray", "DataTree"):
        return image
    if not image.data_vars:
        nodes = ", ".join(node.path for node in image.subtree if node.data_vars)
        raise InputError(
            f'This node of the DataTree has no variables. Pick one that has, as tree["PATH"]: '
            f"{nodes or 'there is none'}."
        )
    from bandmorph.io.metadata.crs import CRS_ATTRS

    stated = ({k: n.attrs[k] for k in CRS_ATTRS if k in n.attrs} for n in (image, *image.parents))
    return image.to_dataset().assign_attrs(next(filter(None, stated), {}))


def module_of(*arrays: Pixels) -> ModuleType:
    """The module whose functions suit these arrays: NumPy, or if any is lazy, Dask's."""
    return np if all(isinstance(each, np.ndarray) for each in arrays) else sys.modules["dask.array"]


def _fits(value: Any, dtype: np.dtype) -> bool:
    """NumPy's default fill value is too large for narrow types, and cannot be set by hand."""
    return dtype.kind == "f" or bool(representable(value, dtype))


class Derived(NamedTuple):
    """Describes a result whose values are not the input's: differences, flags or codes."""

    nodata: float | Sequence[float | None] | None = None
    band_names: Sequence[str] | None = None
    keep_scale: bool = False
    keep_offset: bool = False
    bands: Sequence[Band] | None = None  # in place of all the above
    keep_masks: bool = True  # the coordinates `valid` and `alpha`
    keep_variables: bool = True  # of a Dataset, if there are as many bands as before


class Image:
    """A NumPy or Dask array, a DataArray or a Dataset, as the node that gives it."""

    def __init__(self, image: Any, channel_axis: int | None = None) -> None:
        image = without_tree(image)
        self.doubts: Sequence[str] = ()  # on its metadata, for a warning
        self.nodata_doubts: Sequence[str] = ()
        self.dataset: Any = None
        self.array: Any = None  # a DataArray, for input that has metadata
        self.masked: Pixels | None = None
        self._fill_value = image.fill_value if isinstance(image, np.ma.MaskedArray) else None
        if _is(image, "xarray", "Dataset", "DataArray"):
            data = self._from_xarray(image, channel_axis)
        else:
            data = self._from_bare(image, channel_axis)
        if data.dtype.kind not in "biuf" or data.dtype.itemsize > 8:
            raise InputError(
                f"Pixels of type {data.dtype} have no order here. Use integers, floats of up to "
                "64 bits, or booleans; split complex values into two bands."
            )
        if not all(size > 0 for size in data.shape):
            raise InputError(
                f"The image must have pixels, and a known size; its shape is {data.shape}."
            )
        self.pixels = self._to_canonical(data)
        if self.pixels.shape[-3] > limits.BANDS:  # kernels keep a vector of each on the stack
            raise InputError(
                f"The image has {self.pixels.shape[-3]:,} bands, and the limit is "
                f"{limits.BANDS:,}. Use fewer bands, or a profile of fewer sizes. If the image is "
                "(y, x, band), pass channel_axis=-1."
            )
        self.extra, self.shape = self.pixels.shape[:-3], self.pixels.shape[-2:]
        self.node: Node
        self.node, given = InputArray.of(self.pixels)
        if given.is_lazy and self._axes == (0, 1) and given.source is None:
            given = given._replace(plane=data)
        self.inputs: dict[Node, InputArray] = {self.node: given}
        if not isinstance(self.pixels, np.ndarray):
            from bandmorph.pipeline import lazy

            if recipe := lazy.recall(self.pixels, self.alias(image)):
                self.node, self.inputs = recipe.node, recipe.inputs

    def _from_xarray(self, image: Any, channel_axis: int | None) -> Pixels:
        from bandmorph.io import metadata
        from bandmorph.pipeline.arrays.making import making_of

        if channel_axis is not None:
            raise InputError(
                "channel_axis is for bare arrays. Name the band dimension of a DataArray 'band'."
            )
        image, (self.doubts, self.nodata_doubts) = metadata.reviewed(image, making_of)
        self.dataset = image if _is(image, "xarray", "Dataset") else None
        self.array = array = image if self.dataset is None else metadata.stack_dataset(image)
        self.dims = extra, band, y, x = metadata.raster_dims(array)
        self._axes = array.get_axis_num([*extra, *([] if band is None else [band]), y, x])
        self._has_band = band is not None
        return array.data

    def _from_bare(self, image: Any, channel_axis: int | None) -> Pixels:
        if isinstance(image, str) or hasattr(image, "__fspath__"):
            raise InputError(
                f"Got the path {str(image)!r} for an image. Open it with bandmorph.read."
            )
        if _is(image, "zarr", "Array"):  # which NumPy would load whole
            from bandmorph.io.formats.zarr_source import as_dask

            image = as_dask(image)
        try:
            data = image if _is(image, "dask.array", "Array") else np.asanyarray(image)
        except (TypeError, ValueError):
            raise InputError(
                f"This {type(image).__name__} is no image. Give a NumPy or Dask array, a DataArray "
                "or a Dataset."
            ) from None
        if data.ndim < 2:
            raise InputError(f"An image is (y, x) or (band, y, x); got the shape {data.shape}.")
        self._axes, self._has_band = tuple(range(data.ndim)), data.ndim > 2
        if channel_axis is not None:
            if not self._has_band or not -data.ndim <= channel_axis < data.ndim:
                raise InputError(
                    f"An image of shape {data.shape} has no channel_axis {channel_axis}."
                )
            others = [axis for axis in self._axes if axis != channel_axis % data.ndim]
            self._axes = (*others[:-2], channel_axis % data.ndim, *others[-2:])
        if isinstance(getattr(data, "_meta", data), np.ma.MaskedArray):
            arrays = module_of(data)
            self.masked = self._to_canonical(arrays.ma.getmaskarray(data))
            return arrays.ma.getdata(data)
        return np.asarray(data) if isinstance(data, np.ndarray) else data

    def _to_canonical(self, data: Pixels) -> Pixels:
        data = data if self._axes == tuple(range(data.ndim)) else data.transpose(self._axes)
        return data if self._has_band else data[..., None, :, :]

    def _from_canonical(self, data: Pixels) -> Pixels:
        if not self._has_band:
            if data.shape[-3] > 1:
                return data
            data = data[..., 0, :, :]
        return (
            data
            if self._axes == tuple(range(data.ndim))
            else data.transpose(np.argsort(self._axes).tolist())
        )

    def alias(self, image: Any) -> Hashable:
        """Names a lazy image of this kind by its Dask arrays and the sequence of their axes."""
        if _is(image, "xarray", "Dataset", "DataArray"):
            from bandmorph.io import metadata

            names = metadata.raster_variables(image) if _is(image, "xarray", "Dataset") else ()
            arrays = [metadata.variable_of(image, name) for name in names] or [image]
            return tuple(
                (getattr(a.data, "name", None), a.dims, metadata.raster_dims(a)) for a in arrays
            )
        return image.name, self._axes if image.ndim == len(self._axes) else tuple(range(image.ndim))

    @property
    def stated_paths(self) -> set[str]:
        """The files that xarray or rioxarray say the image came from."""
        holders = [self.array] if self.dataset is None else [self.dataset, *self.dataset.values()]
        sources = (holder.encoding.get("source") for holder in holders if holder is not None)
        return {source for source in sources if isinstance(source, str)}

    def _is_shifted_from(self, other: Image) -> bool:
        from bandmorph.io import metadata

        ours, theirs = map(metadata.transform_of, (self.array, other.array))
        return bool(
            ours and theirs and not ours.almost_equals(theirs, abs(ours.determinant) ** 0.5 / 1e3)
        )

    def check_grid(self, other: Image, role: str) -> None:
        """Refuse another raster unless it has these pixels, and these slices or none."""
        grids = [f"{each.shape[1]} x {each.shape[0]} pixels" for each in (other, self)]
        is_same, has_same_slices = self.shape == other.shape, other.extra in ((), self.extra)
        if self.array is not None and other.array is not None:
            from bandmorph.io.metadata.georeferencing import grid_of
            from bandmorph.io.metadata.grid import crs_name

            theirs, ours = grid_of(other.array), grid_of(self.array)
            grids = [str(theirs), str(ours)]
            if ours.crs and theirs.crs and ours.crs != theirs.crs:
                is_same &= crs_name(ours.crs) == crs_name(theirs.crs)
            is_same &= not self._is_shifted_from(other)
            if set(self.dims[0]) == set(other.dims[0]) and self.dims[0] != other.dims[0]:
                raise InputError(
                    f"The {role} has the dimensions {other.dims[0]}, and the other raster "
                    f"{self.dims[0]}. Transpose one to match."
                )
            has_same_slices = has_same_slices and all(
                self.array.indexes[mine].equals(other.array.indexes[dim])
                for mine, dim in zip(self.dims[0], other.dims[0], strict=False)
                if mine in self.array.indexes and dim in other.array.indexes
            )
        if not is_same:
            raise InputError(
                f"The {role} lies on another grid: it has {grids[0]}, and the other raster "
                f"{grids[1]}. Crop or resample one to the other first, as with `rio warp --like`."
            )
        if not has_same_slices:
            raise InputError(
                f"The {role} has other slices, such as dates, than the other raster: the sizes are "
                f"{other.extra} and {self.extra}. Select the same ones of both, or just one of it."
            )

    def check_alignment(self, other: Image, role: str) -> None:
        """Pixels pair up by position, so refuse labels that would pair them otherwise."""
        if self.array is None or other.array is None:
            return
        from bandmorph.io import metadata

        if self._is_shifted_from(other):
            raise InputError(f"The {role} lies on another grid than the image. Resample it first.")
        names, others = (metadata.band_names(image.array) or () for image in (self, other))
        if names != others and sorted(names) == sorted(others):
            raise InputError(
                f"The image and the {role} have their bands in different orders. "
                "Select them by name."
            )

    def mask_coordinates(self) -> dict[str, Pixels]:
        """The `valid` and `alpha` coordinates, each (y, x) or (*extra, 1, y, x)."""
        masks = {}
        for name in MASK_COORDINATES if self.array is not None else ():
            extra, _, y, x = self.dims
            if name in self.array.coords and {y, x} <= set(self.array[name].dims) <= {*extra, y, x}:
                mask = self.array[name].variable
                if mask.ndim > 2:
                    sizes = {dim: self.array.sizes[dim] for dim in (*extra, y, x)}
                    whole = (
                        mask.transpose(*sizes) if mask.ndim == len(sizes) else mask.set_dims(sizes)
                    )
                    masks[name] = whole.data[..., None, :, :]
                else:
                    masks[name] = mask.data if mask.dims == (y, x) else mask.data.T
        return masks

    def mask_nodes(self, copy: bool = False) -> dict[str, Node]:
        """The mask coordinates as nodes, whose inputs join the image's. One that an operator made
        is its expression, and so fuses as the pixels do."""
        nodes = {}
        for name, mask in self.mask_coordinates().items():
            if recipe := self._recipe_of(self.array[name]):
                nodes[name], self.inputs = recipe.node, self.inputs | recipe.inputs
            else:
                nodes[name], given = InputArray.of(mask, copy)
                self.inputs = self.inputs | {nodes[name]: given}
        return nodes

    def _recipe_of(self, mask: xr.DataArray) -> Recipe | None:
        extra, _, y, x = self.dims
        if mask.chunks is None or mask.dims not in ((y, x), (*extra, y, x)):
            return None
        from bandmorph.pipeline import lazy

        return lazy.recall(mask.data, mask.data.name)

    def with_valid(self, result: Any, flags: Pixels | None) -> Any:
        """A wrapped result whose only mask is (*extra, 1, y, x) flags, true where it is valid."""
        if self.array is not None:
            result = result.drop_vars(MASK_COORDINATES, errors="ignore")
        if flags is None:
            return result
        if self.array is not None:
            return self.with_mask_coordinate(result, "valid", flags)
        arrays = module_of(result, flags)
        if self.masked is None and arrays is np and flags.all():
            return result
        bands = result.size // flags.size
        mask = np.broadcast_to(~flags, (*self.extra, bands, *self.shape)).copy()
        return arrays.ma.masked_array(arrays.ma.getdata(result), self._from_canonical(mask))

    def with_mask_coordinate(self, result: Any, name: str, mask: Pixels) -> Any:
        """A wrapped result in which (*extra, 1, y, x) pixels are `valid` or `alpha`."""
        extra, _, y, x = self.dims
        plane: Any = mask[..., 0, :, :]
        if not isinstance(mask, np.ndarray):
            from bandmorph.pipeline import lazy

            lazy.remember(mask, plane.name)
        return result.assign_coords({name: ((*extra, y, x), plane)})

    def with_band_masks(self, result: Any, unmasked: Pixels | None = None) -> Any:
        """After `with_valid`, a masked array in which each band has a mask of its own again.

        Valid pixels get that of `unmasked`, if given. Else invalid ones get the one that they had.
        """
        assert self.masked is not None
        arrays = module_of(result)
        mask = self._to_canonical(arrays.ma.getmaskarray(result))
        if unmasked is not None:
            mask = mask | ~unmasked
        elif arrays is not np or mask[..., 0, :, :].any():
            mask = mask & (self.masked | ~self.masked.any(axis=-3, keepdims=True))
        value = self._fill_value
        fill = value if np.isscalar(value) and _fits(value, result.dtype) else None
        pixels = arrays.ma.getdata(result)
        return arrays.ma.masked_array(pixels, self._from_canonical(mask), fill_value=fill)

    def template(self) -> xr.DataArray:
        """The image as a DataArray (*extra, band, y, x), with a record of this version."""
        import xarray as xr

        if self.array is None:
            dims = (*(f"dim_{axis}" for axis in range(len(self.extra))), "band", "y", "x")
            array = xr.DataArray(self.pixels, dims=dims)
            if self.masked is not None:
                array.coords["valid"] = ((*dims[:-3], "y", "x"), ~self.masked.any(axis=-3))
            self.array, self.dims = array, (dims[:-3], *dims[-3:])  # type: ignore[assignment]
        else:
            extra, band, y, x = self.dims
            array = self.array.transpose(*extra, ..., y, x)
            if band is None:
                from bandmorph.io import metadata

                array = metadata.with_band_dim(array, self.pixels)
        if provenance.ATTRIBUTE in array.attrs:
            return array
        return array.assign_attrs(provenance.with_step(array.attrs, None))

    def wrap(
        self, pixels: Pixels, step: dict[str, Any] | None, derived: Derived | None = None
    ) -> Any:
        """(*extra, band, y, x) pixels as an image of this kind."""
        if self.array is None:
            if self.masked is None:
                return self._from_canonical(pixels)
            same_bands = pixels.shape == self.masked.shape
            mask: Any = self.masked if same_bands else self.masked.any(axis=-3, keepdims=True)
            arrays = module_of(pixels)
            mask = self._from_canonical(np.broadcast_to(mask, pixels.shape).copy())
            fill = self._fill_value if derived is None else derived.nodata
            fill = fill if np.isscalar(fill) and _fits(fill, pixels.dtype) else None
            return arrays.ma.masked_array(self._from_canonical(pixels), mask, fill_value=fill)
        if derived is None:
            result = self.array.copy(deep=False, data=self._from_canonical(pixels))
        else:
            result = self._derive(pixels, derived)
        if self.dataset is not None:
            result = self._as_dataset(result, derived)
        result.attrs = provenance.with_step(result.attrs, step)
        return result

    def with_nodata(self, result: Any, nodata: Sequence[float | None]) -> Any:
        """A wrapped result whose metadata names the nodata that it was filtered with."""
        if self.array is None:
            return result
        from bandmorph.io import metadata

        used, stored = (
            [representable(value, self.pixels.dtype) for value in values]
            for values in (nodata, metadata.nodata_of(self.array))
        )
        if used == stored:
            return result
        if self.dataset is None:
            return metadata.with_nodata(result, nodata)
        dataset, values = result.drop_vars("band_nodata", errors="ignore"), iter(nodata)
        dataset.attrs = {k: v for k, v in result.attrs.items() if k not in ("_FillValue", "nodata")}
        for name in metadata.raster_variables(dataset):
            array = metadata.variable_of(dataset, name)
            array = metadata.with_nodata(array, [next(values) for _ in metadata.nodata_of(array)])
            dataset[name] = array.variable
            if "band_nodata" in array.coords:
                dataset.coords["band_nodata"] = array["band_nodata"].variable
        return dataset

    def _derive(self, pixels: Pixels, derived: Derived) -> xr.DataArray:
        from bandmorph.io import metadata

        nodata, names, keep_scale, keep_offset, bands, *_ = derived
        kept = {"keep_scale": keep_scale, "keep_offset": keep_offset}
        if bands is None:
            result = metadata.derive(self.array, pixels, band_names=names, nodata=nodata, **kept)
        else:
            result = metadata.with_bands(self.array, pixels, bands)
        result.encoding = {k: v for k, v in self.array.encoding.items() if k == "source"}
        if keep_scale:  # It vouches for the scale, whatever the values, until arithmetic drops it.
            result.encoding["dtype"] = result.dtype
        band = result.dims[-3]
        if self._has_band:
            return result.transpose(*self.array.dims)
        return result if pixels.shape[-3] > 1 else result.squeeze(band).transpose(*self.array.dims)

    def _as_dataset(self, result: xr.DataArray, derived: Derived | None) -> xr.Dataset:
        from bandmorph.pipeline.arrays import variables

        if derived is None:
            return variables.refilled(self.dataset, result)
        if derived.keep_variables and result.sizes["band"] == self.pixels.shape[-3]:
            return variables.redescribed(self.dataset, result)
        return variables.replaced(self.dataset, result)
