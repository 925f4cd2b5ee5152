"""Computes a recipe whose inputs are NumPy arrays, tiled over this machine's cores."""

import math

import numpy as np

from bandmorph.io.storage.scratch import MemoryScratch
from bandmorph.operators.blocks import Block
from bandmorph.operators.expression import Extremum, Input, Mapped, Part, Rank, walk
from bandmorph.operators.validity import can_be_invalid
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Threads
from bandmorph.pipeline.staged.driver import Driver
from bandmorph.pipeline.staged.outputs import ArrayOutput, Output
from bandmorph.pipeline.staged.tasks import Work
from bandmorph.pipeline.tiles import tile_work
from bandmorph.pipeline.tiles.grid import TileGrid
from bandmorph.pipeline.tiles.recipe import Recipe, read
from bandmorph.pipeline.tiles.stages import split

# Fresh memory costs more than filtering it, so tiles are kept small enough to be reused.
_STRIP_BYTES = 3 << 20
_WORTH_A_THREAD = 2 << 20  # bytes of pixels
_LARGEST_TILE = 256 << 20  # bytes of pixels; also keeps a tile's pixel numbers within 32 bits
_LONGEST_SIDE = 1 << 22


def _is_one_kernel(recipe: Recipe) -> bool:
    """Whether a single kernel reads the input as it is and writes the result, in cache."""
    node, (bands, dtype) = recipe.node, recipe.node.spectrum
    node = node.source if isinstance(node, Part) else node
    if isinstance(node, Mapped) and all(isinstance(source, Input) for source in node.sources):
        return node.working_memory(recipe.shape) < _STRIP_BYTES
    if not isinstance(node, Extremum | Rank) or len(walk([node])) != 3 or dtype.kind not in "ub":
        return False
    codec = node.order.codec(bands, dtype)
    in_kernel = codec.moves_nothing or (isinstance(node, Extremum) and codec.tables() is not None)
    return in_kernel and not can_be_invalid(node.marking, dtype)


def _choose_tile(recipe: Recipe, threads: int) -> tuple[int, int]:
    height, width = recipe.shape
    stages = split(recipe.targets, one_tile=False)
    size = height * width * max(leaf.pixel_bytes for leaf in stages[0].leaves)
    halo = max(stage.halo[0] for stage in stages)
    threads = max(1, min(-(-threads // math.prod(recipe.extra)), size // _WORTH_A_THREAD))
    if len(stages) == 1:
        if threads == 1 and _is_one_kernel(recipe):
            return height, width
        count = max(min(size // _STRIP_BYTES, height // (16 * halo + 1)), 1)
        return -(-height // (-(-count // threads) * threads)), width
    if best := [node.best_side for stage in stages for node in stage.operators if node.best_side]:
        side = max(min(best), 4 * halo)
        return min(side, height), min(side, width)
    # Seams cost by their length, so reconstruction gets few tiles, and square ones.
    count = -(-size // (_LARGEST_TILE * threads)) * threads
    across = math.gcd(count, max(1, int(math.sqrt(count * width / height))))
    return min(-(-height * across // count), _LONGEST_SIDE), min(-(-width // across), _LONGEST_SIDE)


def fill(output: Output, recipe: Recipe, tile: tuple[int, int] | None = None) -> None:
    """Hand the output every tile of the targets."""
    tile = recipe.allowed(tile or _choose_tile(recipe, Threads().threads))
    grid = TileGrid.regular(recipe.extra, recipe.shape, tile)
    readers = {node: np.asarray(given.array) for node, given in recipe.inputs.items()}
    scratch, stages = MemoryScratch(tile), split(recipe.targets, grid.counts == (1, 1))
    works = [Work(stage, grid, readers, scratch, output) for stage in stages]
    Driver(works, Threads(), Progress(0, len(stages), show=False)).run()


def run(recipe: Recipe, tile: tuple[int, int]) -> list[np.ndarray]:
    """The targets, in tiles of this shape."""
    spectra = (node.spectrum for node in recipe.targets)
    arrays = [np.empty((*recipe.extra, bands, *recipe.shape), dtype) for bands, dtype in spectra]
    fill(ArrayOutput(arrays), recipe, tile)
    return arrays


def compute(recipe: Recipe) -> list[np.ndarray]:
    """The pixels of each target."""
    tile = _choose_tile(recipe, Threads().threads)
    if recipe.extra or tile != recipe.shape:
        return run(recipe, tile)
    (stage,) = split(recipe.targets, one_tile=True)
    grid = TileGrid.regular((), recipe.shape, tile)
    arrays = {leaf: np.asarray(recipe.inputs[leaf].array) for leaf in stage.leaves}
    blocks = tile_work.evaluate_tile(
        stage, grid, (0, 0), lambda leaf, window: Block(read(arrays[leaf], (0, 0), window))
    )
    results: list[np.ndarray] = []
    for pixels in (block.pixels for block in blocks):
        shared = any(np.may_share_memory(pixels, array) for array in (*arrays.values(), *results))
        results.append(pixels.copy() if shared else np.ascontiguousarray(pixels))
    return results
