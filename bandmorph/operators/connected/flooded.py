"""The connected primitives, on blocks: each tile alone, with the seam that it leaves."""

from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block, compact
from bandmorph.operators.codec import Codec
from bandmorph.operators.connected import propagation, seams
from bandmorph.operators.connected.propagation import Canvas, Place
from bandmorph.operators.expression import AreaOpening, Connected
from bandmorph.operators.kernels.codes.pointwise import POSITION_BITS


class Draft(NamedTuple):
    """A tile's result so far. Without a `Place` it is final, and there is no seam."""

    block: Block
    seam: seams.Seam | None
    basins: seams.Basins | None


def codec_of(node: Connected) -> Codec:
    return compact(node.order.codec(*node.spectrum))


def graph_of(node: Connected, parts: list[seams.Seam]) -> seams.SeamGraph:
    enough = min(node.area, seams.NEVER) if isinstance(node, AreaOpening) else seams.NEVER
    return seams.SeamGraph(parts, codec_of(node).mixed, enough)


def patch_of(node: Connected, basins: seams.Basins, values: seams.Values) -> seams.Patch:
    pixels, codes = seams.patch(basins, values, codec_of(node).mixed)
    return seams.Patch(pixels, ~codes if node.dual else codes)


def _merge_basins(layers: list[seams.Basins]) -> seams.Basins:
    starts = np.cumsum([0] + [len(basins.vertices) for basins in layers])
    shifted = [
        basins._replace(
            pixels=basins.pixels | (band << 2 * POSITION_BITS), owners=basins.owners + starts[band]
        )
        for band, basins in enumerate(layers)
    ]
    return seams.Basins(*(np.concatenate(part, axis=-1) for part in zip(*shifted, strict=True)))


def draft(node: Connected, source: Block, seed: Block | None, place: Place | None) -> Draft:
    codec = codec_of(node)
    seed_layers = list(seed.layers(codec)) if seed else []
    results, left = [], []
    for band, (planes, valid) in enumerate(source.layers(codec)):
        here = place._replace(first=place.first + band * place.total) if place else None
        canvas = mask = Canvas(source.codes(codec)[planes], codec.mixed, valid, node.dual)
        if isinstance(node, AreaOpening):
            alone = Place(0, 0, 0, source.shape, False, False)
            area = min(node.area, seams.NEVER)
            left.append(
                propagation.open_by_area(canvas, valid, node.connectivity, area, here or alone)
            )
        elif seed is not None:
            canvas = Canvas(seed.codes(codec)[planes], codec.mixed, seed_layers[band][1], node.dual)
            propagation.reconstruct(canvas, mask, node.connectivity)
            if here:
                left.append(
                    propagation.reconstruction_seam(canvas, mask, valid, node.connectivity, here)
                )
        results.append(canvas.result())
    block = source.with_codes(results[0] if len(results) == 1 else np.concatenate(results), codec)
    if place is None:
        return Draft(block, None, None)
    block = block.crop(slice(place.own[0]), slice(place.own[1]))
    if len(left) == 1:
        return Draft(block, *left[0])
    return Draft(
        block, seams.merge([seam for seam, _ in left]), _merge_basins([b for _, b in left])
    )
