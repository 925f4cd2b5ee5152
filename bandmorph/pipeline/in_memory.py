"""Computes a recipe whose inputs are NumPy arrays, tiled over this machine's cores."""

import math

import numpy as np

from bandmorph.io.scratch import MemoryScratch
from bandmorph.operators.blocks import Block
from bandmorph.pipeline import tile_work
from bandmorph.pipeline.progress import Progress
from bandmorph.pipeline.recipe import Recipe, read
from bandmorph.pipeline.runners import Threads
from bandmorph.pipeline.staged import StagedRun
from bandmorph.pipeline.staged_tasks import ArraySink, Work
from bandmorph.pipeline.stages import split
from bandmorph.pipeline.tiling import Grid

_WORTH_A_THREAD = 2 << 20  # bytes of pixels
_LARGEST_TILE = 256 << 20  # bytes of pixels; also keeps a tile's pixel numbers within 32 bits


def _choose_tile(recipe: Recipe, threads: int) -> tuple[int, int]:
    height, width = recipe.shape
    bands, dtype = recipe.node.spectrum
    size = height * width * bands * dtype.itemsize
    stages = split([recipe.node], one_tile=False)
    wanted = -(-threads // math.prod(recipe.extra))
    count = max(min(wanted, size // _WORTH_A_THREAD), -(-size // _LARGEST_TILE), 1)
    count = -(-count // wanted) * wanted if count > wanted else count
    # Strips keep rows unbroken; seams cost by their length, so connected filters get squares.
    across = max(1, round(math.sqrt(count * width / height) - 0.5)) if len(stages) > 1 else 1
    across = max(math.gcd(across, count), -(-width // (1 << 22)))
    rows = max(-(-height // -(-count // across)), 2 * max(stage.halo[0] for stage in stages))
    return min(rows, height, 1 << 22), -(-width // across)


def run(recipe: Recipe, tile: tuple[int, int]) -> tuple[np.ndarray, StagedRun]:
    """The result in tiles of this shape, and the record of the run."""
    grid = Grid.regular(recipe.extra, recipe.shape, tile)
    readers = {node: feed.array for node, feed in recipe.feeds.items()}
    sink, scratch = (
        ArraySink(np.empty(recipe.result_shape, recipe.node.spectrum[1])),
        MemoryScratch(),
    )
    stages = split([recipe.node], grid.counts == (1, 1))
    works = [Work(stage, grid, readers, scratch, sink) for stage in stages]
    staged = StagedRun(works, Threads(), Progress(0, show=False))
    staged.run()
    return sink.array, staged


def compute(recipe: Recipe) -> np.ndarray:
    tile = _choose_tile(recipe, Threads().threads)
    if recipe.extra or tile != recipe.shape:
        return run(recipe, tile)[0]
    (stage,) = split([recipe.node], one_tile=True)
    grid = Grid.regular((), recipe.shape, tile)
    arrays = {leaf: recipe.feeds[leaf].array for leaf in stage.leaves}
    (block,) = tile_work.evaluate_tile(
        stage, grid, (0, 0), lambda leaf, window: Block(read(arrays[leaf], (0, 0), window))
    )
    shared = any(np.may_share_memory(block.pixels, array) for array in arrays.values())
    return block.pixels.copy() if shared else np.ascontiguousarray(block.pixels)
