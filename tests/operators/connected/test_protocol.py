"""A global operator is one class. This one is defined here alone, and has a type of its own."""

import dataclasses
import functools

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Draft, GlobalOperator
from bandmorph.operators.expression import Node
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived
from tests import cases
from tests.pipeline.staged.support import stopped_at


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OthersInColumn(GlobalOperator):
    """For each pixel, how many of the other pixels of its column are not zero in the first band."""

    source: Node
    working_bytes = 8

    @functools.cached_property
    def spectrum(self):
        return 1, np.dtype("int64")

    def draft(self, blocks, place):
        flags = (blocks[0].pixels[:1] != 0).astype("int64")
        columns = place.left + np.arange(place.shape[1])
        return Draft(Block(-flags), [columns, flags[0].sum(axis=0)], [columns])

    def reduce(self, seams, place):
        columns, counts = map(np.concatenate, zip(*seams, strict=True))
        totals = np.bincount(columns - place.left, counts).astype("int64")
        return [place.left + np.arange(len(totals)), totals]

    def solve(self, seams, outer, place):
        return self.reduce(seams, place) if outer is None else outer

    def patch(self, notes, solution):
        return [solution[1][notes[0]]]

    def finish(self, planes, patch, top, left):
        planes += patch[0][left : left + planes.shape[2]]


def others_in_column(image):
    call = OperatorCall(image, {})
    return call.result(OthersInColumn(call.node), Derived())


def by_definition(pixels):
    flags = (pixels[:1] != 0).astype("int64")
    return flags.sum(axis=1, keepdims=True) - flags


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_it_runs_whole_lazily_and_through_write(seed, tmp_path):
    random = np.random.default_rng(seed)
    pixels = random.integers(0, 3, (3, 70, 90), "uint8")
    lazy, expected = others_in_column(cases.chunked(random, pixels, 12)), by_definition(pixels)
    cases.assert_same(others_in_column(pixels), expected)
    cases.assert_same(lazy, expected)
    with stopped_at(9, "patches/"):
        bm.write(bm.erosion(lazy), tmp_path / "out.zarr", chunks=16)
    assert bm.write(bm.erosion(lazy), tmp_path / "out.zarr", chunks=16).resumed_tiles == 30
    cases.assert_same(bm.read(tmp_path / "out.zarr"), bm.erosion(expected))


def test_it_shares_a_pass_with_one_that_overlaps_its_neighbours():
    random = np.random.default_rng(0)
    pixels = random.integers(0, 3, (1, 30, 40), "int64")
    lazy = cases.chunked(random, pixels)
    result = bm.reconstruction(others_in_column(lazy), bm.area_opening(lazy, 9))
    cases.assert_same(result, bm.reconstruction(by_definition(pixels), bm.area_opening(pixels, 9)))
