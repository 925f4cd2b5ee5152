"""What a user would write without bandmorph: `python -m benchmarks.scripts NAME PATH...`.

Each imports only what it needs, and uses all cores wherever its libraries can.
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.codes import mix, unmix

# Close, then open, at each size.
_STEPS = [(size, closing) for size in (3, 5) for closing in (True, False)]


def _filter_file(source: str, target: str, asf: Callable[[np.ndarray], np.ndarray]) -> None:
    import rasterio

    with rasterio.open(source, num_threads="all_cpus") as file:
        pixels, profile = file.read(), file.meta
    pixels = unmix(asf(mix(pixels)))
    profile |= {"driver": "COG", "blocksize": 256, "overview_resampling": "nearest"}
    profile |= {"compress": "deflate", "level": 1, "num_threads": "all_cpus"}
    with rasterio.open(target, "w", **profile) as file:
        file.write(pixels)


def scipy_asf(source: str, target: str) -> None:
    from scipy import ndimage
    from skimage.morphology import reconstruction

    def asf(codes: np.ndarray) -> np.ndarray:
        codes = codes.astype(np.float32)
        for size, closing in _STEPS:
            seed = (ndimage.maximum_filter if closing else ndimage.minimum_filter)(codes, size)
            codes = reconstruction(seed, codes, "erosion" if closing else "dilation")
        return codes

    _filter_file(source, target, asf)


def itk_asf(source: str, target: str) -> None:
    import cv2
    import SimpleITK as sitk

    def asf(codes: np.ndarray) -> np.ndarray:
        image = sitk.GetImageFromArray(codes)
        for size, closing in _STEPS:
            floats = sitk.GetArrayViewFromImage(image).astype(np.float32)
            seed = (cv2.dilate if closing else cv2.erode)(floats, np.ones((size, size), np.uint8))
            grow = sitk.ReconstructionByErosion if closing else sitk.ReconstructionByDilation
            image = grow(sitk.GetImageFromArray(seed.astype(np.uint32)), image, True)
        return sitk.GetArrayFromImage(image)

    _filter_file(source, target, asf)


def dask_copy(source: str, target: str) -> None:
    import dask.array as da
    import zarr

    array = zarr.open_array(f"{source}/band_data")
    da.from_zarr(array).store(zarr.from_array(target, data=array, write_data=False), lock=False)


def read_bands(*sources: str) -> None:
    import rasterio

    for source in sources:
        with rasterio.open(source, num_threads="all_cpus") as file:
            file.read()


if __name__ == "__main__":
    name, *paths = sys.argv[1:]
    {"scipy": scipy_asf, "itk": itk_asf, "copy": dask_copy, "read": read_bands}[name](*paths)
