"""The other libraries, each given a 2-D image in the form that suits it.

A function here does its conversions at once, and returns the call to be timed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cv2
import dask.array as da
import diplib as dip
import numpy as np
import SimpleITK as sitk
from dask_image import ndmorph
from scipy import ndimage
from skimage import morphology

Call = Callable[[], Any]
Window = int | np.ndarray  # the side of a square, or any shape


def use_one_thread() -> None:
    cv2.setNumThreads(1)
    dip.SetNumberOfThreads(1)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)


def as_array(result: Any) -> np.ndarray:
    if isinstance(result, list):
        return np.stack([as_array(part) for part in result])
    return sitk.GetArrayFromImage(result) if isinstance(result, sitk.Image) else np.asarray(result)


def together(calls: Sequence[Call]) -> Call:
    return lambda: [call() for call in calls]


def disk(radius: int) -> np.ndarray:
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return x * x + y * y <= radius * radius


def _for_opencv(image: np.ndarray) -> np.ndarray:
    """OpenCV has no 32-bit integer filters, and float32 holds codes of up to 24 bits exactly."""
    return image.astype(np.float32) if image.dtype == np.uint32 else image


def opencv_erosion(image: np.ndarray, window: Window, dual: bool = False) -> Call:
    shape = np.ones((window, window), bool) if isinstance(window, int) else window
    ready, element = _for_opencv(image), shape.astype(np.uint8)
    return lambda: (cv2.dilate if dual else cv2.erode)(ready, element)


def opencv_interleaved_erosion(pixels: np.ndarray, window: Window) -> Call:
    call = opencv_erosion(np.ascontiguousarray(np.moveaxis(pixels, 0, -1)), window)
    return lambda: np.moveaxis(call(), -1, 0)


def opencv_median(image: np.ndarray, size: int) -> Call:
    ready = _for_opencv(image)
    return lambda: cv2.medianBlur(ready, size)


def opencv_distance_buffer(mask: np.ndarray, radius: int) -> Call:
    clear = (~mask).view(np.uint8)
    return lambda: cv2.distanceTransform(clear, cv2.DIST_L2, cv2.DIST_MASK_PRECISE) <= radius


def scipy_erosion(image: np.ndarray, size: int) -> Call:
    return lambda: ndimage.minimum_filter(image, size)


def dask_image_buffer(mask: np.ndarray, radius: int) -> Call:
    lazy = da.from_array(mask, chunks=-1)
    return lambda: ndmorph.binary_dilation(lazy, disk(radius)).compute()


def diplib_erosion(image: np.ndarray, window: Window) -> Call:
    element = (
        dip.SE(window, "rectangular") if isinstance(window, int) else dip.SE(dip.Image(window))
    )
    return lambda: dip.Erosion(image, element)


def diplib_median(image: np.ndarray, size: int) -> Call:
    return lambda: dip.MedianFilter(image, dip.Kernel(size, "rectangular"))


def diplib_leveling(image: np.ndarray, marker: np.ndarray) -> Call:
    return lambda: dip.Leveling(image, marker, connectivity=2)


def diplib_area_opening(image: np.ndarray, area: int) -> Call:
    return lambda: dip.AreaOpening(image, filterSize=area, connectivity=2)


def itk_reconstruction(seed: Call, mask: np.ndarray, dual: bool = False) -> Call:
    ready = sitk.GetImageFromArray(mask)
    grow = sitk.ReconstructionByErosion if dual else sitk.ReconstructionByDilation
    return lambda: grow(sitk.GetImageFromArray(seed().astype(mask.dtype)), ready, True)


def itk_opening(image: np.ndarray, size: int, dual: bool = False) -> Call:
    """Opening by reconstruction. OpenCV makes the seed: ITK's own filter takes twice as long."""
    return itk_reconstruction(opencv_erosion(image, size, dual), image, dual)


def itk_fill_holes(image: np.ndarray) -> Call:
    ready = sitk.GetImageFromArray(image)
    return lambda: sitk.GrayscaleFillhole(ready, fullyConnected=True)


def skimage_opening(image: np.ndarray, size: int, dual: bool = False) -> Call:
    """Opening by reconstruction, of values that fit float32, which halves the memory traffic."""
    ready, method = image.astype(np.float32), "erosion" if dual else "dilation"
    seed_of = ndimage.maximum_filter if dual else ndimage.minimum_filter
    return lambda: morphology.reconstruction(seed_of(ready, size), ready, method)


def skimage_fill_holes(image: np.ndarray) -> Call:
    seed = image.copy()
    seed[1:-1, 1:-1] = image.max()
    return lambda: morphology.reconstruction(seed, image, "erosion")


def skimage_area_opening(image: np.ndarray, area: int) -> Call:
    return lambda: morphology.area_opening(image, area, connectivity=2)
