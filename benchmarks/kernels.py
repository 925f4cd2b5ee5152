"""One thread each, in memory: our public functions on pixels against the peers on ready codes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import bandmorph as bm
from bandmorph.operators.orders import as_order
from benchmarks import codes, peers, rasters, window_peers
from benchmarks.harness import (
    Bench,
    Case,
    Row,
    Target,
    agree,
    copy_seconds,
    faster,
    race,
    timed,
    within,
)
from benchmarks.peers import Call, as_array

TYPES = {"rgb": "3×uint8", "four": "4×uint16", "thirteen": "13×uint16", "cube": "200×uint16"}
_BY_BAND = "OpenCV band by band"
_VARIANTS = ("rotate", "random=7", "priority=0,bits=3", "group=2")


class Peer(NamedTuple):
    """`calls` are ways to use it, of which the fastest counts. `--ours` keeps only `fast` peers.

    Its result must equal `expected(our result)`, bar `margin` pixels where edge rules differ,
    and a `tolerated` share where the definitions do.
    """

    name: str
    calls: Sequence[Call]
    expected: Callable[[np.ndarray], np.ndarray]
    must: Target | None = None
    goal: Target | None = None
    margin: int = 0
    tolerated: float = 0.0
    fast: bool = False


def contest(
    bench: Bench,
    work: str,
    pixels: np.ndarray,
    ours: Call,
    rivals: Sequence[Peer],
    check: Callable[[np.ndarray], None] | None = None,
) -> Iterator[Row]:
    """A row for each peer. `check` is for a result that no peer computes."""
    running = [peer for peer in rivals if peer.fast or not bench.ours_only]
    calls = [(peer, call) for peer in running for call in peer.calls]
    own, *timings = race([ours], [call for _, call in calls])
    if check is not None:
        check(own.result)
    best: dict[str, float] = {}
    for (peer, _), (seconds, result) in zip(calls, timings, strict=True):
        agree(peer.expected(own.result), as_array(result), peer.name, peer.margin, peer.tolerated)
        best[peer.name] = min(seconds, best.get(peer.name, seconds))
    copy = copy_seconds(pixels)
    for peer in rivals:
        yield Row(work, peer.name, own.seconds, best.get(peer.name), peer.must, peer.goal, copy)


def _check_by_ranks(
    bench: Bench, name: str, peer: Callable[[np.ndarray], Call], order: str = "bitmix"
) -> Callable[[np.ndarray], None]:
    """Codes too wide for any peer are ranked, and a peer filters the ranks."""

    def check(result: np.ndarray) -> None:
        ranks, spectra = _ranks(bench, name, order)
        filtered = as_array(peer(ranks)()).astype(np.intp)
        for band, values in zip(result, spectra, strict=True):
            agree(band, values.take(filtered), "the result on ranks")

    return check


def _ranks(bench: Bench, name: str, order: str) -> tuple[np.ndarray, np.ndarray]:
    original = bench.original(name)
    if order == "bitmix":
        words = codes.long_codes(original)
    else:
        bound = as_order(order).bind([""] * len(original), original.dtype)
        words = bound.codec(len(original), original.dtype).packed().encode(original)
    ranks, spectra = codes.ranks(words, original)
    return rasters.mirror(ranks, bench.side), spectra


def _opencv_by_band(
    pixels: np.ndarray, window: peers.Window, must: Target | None, goal: Target | None
) -> Peer:
    calls = [peers.together([peers.opencv_erosion(band, window) for band in pixels])]
    if len(pixels) <= 4:
        calls.append(peers.opencv_interleaved_erosion(pixels, window))
    marginal = bm.erosion(pixels, window, order="marginal")
    return Peer(_BY_BAND, calls, lambda _: marginal, must, goal, fast=True)


def _square_erosion(size: int, bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels("rgb")
    mixed = codes.mix(pixels)
    rivals = [_opencv_by_band(pixels, size, None, within(1.5 if size <= 5 else 1))]
    if size > 3:
        rivals += [
            Peer("SciPy", [peers.scipy_erosion(mixed, size)], codes.mix, faster(8)),
            Peer("DIPlib", [peers.diplib_erosion(mixed, size)], codes.mix, faster(5)),
        ]
    check = _check_by_ranks(bench, "rgb", partial(peers.opencv_erosion, window=size))
    work = f"Erosion, 3×uint8, square {size}"
    yield from contest(bench, work, pixels, partial(bm.erosion, pixels, size), rivals, check)


def _wide_erosion(size: int, must: Target | None, goal: Target, bench: Bench) -> Iterator[Row]:
    """A comparison takes two to five instructions a band and a selection one more, where OpenCV has
    one minimum. In small windows, a quarter of the time is first touching the result's pages."""
    pixels = bench.pixels("thirteen")
    rivals = [_opencv_by_band(pixels, size, must, goal)]
    check = _check_by_ranks(bench, "thirteen", partial(peers.opencv_erosion, window=size))
    work = f"Erosion, 13×uint16, square {size}"
    yield from contest(bench, work, pixels, partial(bm.erosion, pixels, size), rivals, check)


def _disk_erosion(name: str, radius: int, bench: Bench) -> Iterator[Row]:
    pixels, disk = bench.pixels(name), peers.disk(radius)
    rivals = [
        _opencv_by_band(pixels, disk, None, faster(1)),
        Peer("DIPlib", [peers.diplib_erosion(codes.mix(pixels), disk)], codes.mix, goal=faster(1)),
    ]
    ours = partial(bm.erosion, pixels, f"disk:{radius}")
    yield from contest(bench, f"Erosion, {TYPES[name]}, disk {radius}", pixels, ours, rivals)


def _cube_erosion(bench: Bench) -> Iterator[Row]:
    """Past 16 bands a comparison loops through memory and loads each band twice, and the 17 working
    rows take over 3 MB, more than a core's cache. Narrower strips waste bandwidth."""
    cube, scene = bench.pixels("cube"), bench.pixels("thirteen")
    # Five runs, however slow the first: else only the small result would find memory to reuse.
    calls = [partial(bm.erosion, pixels, 15) for pixels in (cube, scene)]
    wide, narrow = race(calls, slow=np.inf)
    _check_by_ranks(bench, "cube", partial(peers.opencv_erosion, window=15))(wide.result)
    times = wide.seconds / len(cube), narrow.seconds / len(scene)
    work, copy = "Erosion, 200×uint16, square 15, per band", copy_seconds(cube) / len(cube)
    yield Row(work, "ours on 13×uint16", *times, within(1.7), within(1.3), copy)


def _variants(name: str, bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels(name)
    backwards = "/".join(map(str, reversed(range(len(pixels)))))
    orders = {variant: f"bitmix:{variant}" for variant in _VARIANTS}
    orders["bands reversed"] = f"bitmix:bands={backwards}"
    calls = [partial(bm.erosion, pixels, 15, order=o) for o in ("bitmix", *orders.values())]
    (plain, *timings), copy = race(calls), copy_seconds(pixels)
    for (label, order), timing in zip(orders.items(), timings, strict=True):
        _check_by_ranks(bench, name, partial(peers.opencv_erosion, window=15), order)(timing.result)
        work = f"Erosion, {TYPES[name]}, square 15, {label}"
        yield Row(work, "plain bit mixing", timing.seconds, plain.seconds, within(2), copy=copy)


def _colour_erosion(bench: Bench) -> Iterator[Row]:
    pixels, (keys, spectra) = bench.pixels("rgb"), _ranks(bench, "rgb", "lsh")
    ours, scipy = race(
        [partial(bm.erosion, pixels, 15, order="lsh")], [peers.scipy_erosion(keys, 15)]
    )
    agree(ours.result, spectra[:, scipy.result], "SciPy")
    work, copy = "Erosion, 3×uint8, square 15, lsh", copy_seconds(pixels)
    yield Row(work, "SciPy on ready keys", ours.seconds, scipy.seconds, faster(3), copy=copy)


def _median(size: int, bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels("rgb")
    mixed, peer = codes.mix(pixels), partial(Peer, expected=codes.mix, margin=size // 2)
    diplib = partial(peer, "DIPlib", [peers.diplib_median(mixed, size)])
    if size > 5:
        rivals = [diplib(goal=faster(15))]
    else:
        opencv = partial(peer, "OpenCV on float32 codes", [peers.opencv_median(mixed, size)])
        rivals = [diplib(must=faster(8)), opencv(goal=within(2), fast=True)]
    work = f"Median, 3×uint8, square {size}"
    yield from contest(bench, work, pixels, partial(bm.median, pixels, size), rivals)


def _median_by_band(name: str, size: int, must: float, goal: float, bench: Bench) -> Iterator[Row]:
    """The 13 comparisons of whole spectra take nine tenths of the time of a 3×3 median."""
    pixels, (keys, spectra) = bench.pixels(name), _ranks(bench, name, "bitmix")
    calls = [peers.together([peers.opencv_median(band, size) for band in pixels])]
    marginal = bm.median(pixels, size, order="marginal")
    targets, reach = (within(must), within(goal)), size // 2
    peer = Peer("medianBlur on each band", calls, lambda _: marginal, *targets, reach, fast=True)

    def check(result: np.ndarray) -> None:
        medians = as_array(peers.diplib_median(rasters.mirror(keys, 256), size)()).astype(np.intp)
        agree(rasters.mirror(result, 256), spectra[:, medians], "the result on ranks", reach)

    work, ours = f"Median, {TYPES[name]}, square {size}", partial(bm.median, pixels, size)
    yield from contest(bench, work, pixels, ours, [peer], check)


def _fitted_median(bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels("thirteen")
    orders = bm.fit_order(pixels, "auto"), "auto", "bitmix"
    fitted, fitting, plain = race([partial(bm.median, pixels, 3, order=each) for each in orders])
    agree(fitted.result, fitting.result, "the order fitted in the call")
    work, against, copy = "Median, 13×uint16, square 3", "ours under bitmix", copy_seconds(pixels)
    times = fitted.seconds, plain.seconds
    yield Row(f"{work}, a fitted auto", against, *times, within(3), within(1.5), copy)
    yield Row(f"{work}, auto with fitting", against, fitting.seconds, plain.seconds, copy=copy)


def _window_filter(
    work: str,
    ours: Callable[[np.ndarray], np.ndarray],
    against: str,
    peer: Callable[[np.ndarray], np.ndarray],
    sample_side: int,
    must: Target,
    bench: Bench,
) -> Iterator[Row]:
    """The peer is timed on a sample from the middle of the scene, and scaled by area."""
    pixels, sample = bench.pixels("rgb"), bench.pixels("rgb", bench.size(sample_side, quick=24))
    (own,), seconds = race([partial(ours, pixels)]), None
    if not bench.ours_only:
        seconds, result = timed(partial(peer, sample))
        seconds *= pixels.size / sample.size
        # They break exact ties in their own way, and ties are common in eight bits.
        agree(ours(sample), result, against, tolerated=0.05)
    yield Row(work, against, own.seconds, seconds, must, copy=copy_seconds(pixels))


_vector_median = partial(
    _window_filter,
    "Vector median, 3×uint8, square 5",
    lambda pixels: bm.vector_median(pixels, 5),
    "vectorised NumPy",
    partial(window_peers.numpy_vector_median, size=5),
    2048,
    faster(20),
)
_graph_median = partial(
    _window_filter,
    "Graph median, 3×uint8, square 3",
    lambda pixels: bm.median(pixels, 3, order="graph"),
    "SciPy's spanning tree, scaled from 64²",
    partial(window_peers.scipy_graph_median, size=3),
    64,
    faster(100),
)


def _reconstruction(bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels("rgb")
    mixed = codes.mix(pixels)
    rivals = [
        Peer("ITK", [peers.itk_opening(mixed, 15)], codes.mix, faster(5), faster(8)),
        Peer("scikit-image", [peers.skimage_opening(mixed, 15)], codes.mix, faster(40), faster(80)),
    ]
    ours = partial(bm.opening_by_reconstruction, pixels, 15)
    yield from contest(bench, "Opening by reconstruction, 3×uint8, square 15", pixels, ours, rivals)


def _wide_reconstruction(bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels("thirteen")
    ours = partial(bm.opening_by_reconstruction, pixels, 15)
    calls = [peers.together([peers.itk_opening(band, 15) for band in pixels])]
    rivals = [
        Peer("ITK band by band", calls, lambda _: ours(order="marginal"), faster(18), faster(30))
    ]
    check = _check_by_ranks(bench, "thirteen", partial(peers.itk_opening, size=15))
    work = "Opening by reconstruction, 13×uint16, square 15"
    yield from contest(bench, work, pixels, ours, rivals, check)


def _wide_area_opening(bench: Bench) -> Iterator[Row]:
    """Building, sorting and decoding the codes takes half the time, and the flood the rest. On Zen
    4, NumPy's AVX-512 sort takes four to six times as long as its AVX2 sort: see
    https://github.com/numpy/x86-simd-sort/issues/6."""
    pixels = bench.pixels("thirteen")
    calls = partial(bm.area_opening, pixels, 100), partial(bm.opening_by_reconstruction, pixels, 15)
    by_area, by_window = race(calls)
    _check_by_ranks(bench, "thirteen", partial(peers.diplib_area_opening, area=100))(by_area.result)
    work, against = "Area opening 100, 13×uint16", "our opening by reconstruction 15"
    times = by_area.seconds, by_window.seconds
    yield Row(work, against, *times, within(2.5), within(1.5), copy_seconds(pixels))


def _leveling(bench: Bench) -> Iterator[Row]:
    pixels = bench.pixels("rgb")
    marker = bm.asf(pixels, (3, 5, 7), reconstruct=False)
    image, guide = codes.mix(pixels), codes.mix(marker)

    def grown(dual: bool) -> np.ndarray:
        seed, clip = peers.opencv_erosion(guide, 3, not dual), np.maximum if dual else np.minimum
        return as_array(peers.itk_reconstruction(lambda: clip(seed(), image), image, dual)())

    def check(result: np.ndarray) -> None:
        agree(codes.mix(result), np.where(guide < image, grown(False), grown(True)), "ITK")

    # A marker can settle into more than one leveling, and DIPlib's is not quite the paper's.
    diplib = Peer(
        "DIPlib", [peers.diplib_leveling(image, guide)], codes.mix, faster(1), tolerated=0.1
    )
    ours = partial(bm.leveling, pixels, marker)
    yield from contest(bench, "Leveling, 3×uint8, given marker", pixels, ours, [diplib], check)


CASES = [
    *(Case("erosion", f"rgb square {n}", partial(_square_erosion, n)) for n in (3, 5, 15, 51)),
    *(
        Case("erosion", f"thirteen square {size}", partial(_wide_erosion, size, *targets))
        for size, *targets in (
            (3, within(1.4), within(1)),
            (5, within(1.4), within(1)),
            (15, within(1), within(0.6)),
            (51, None, within(1.25)),
        )
    ),
    *(
        Case("erosion", f"{name} disk {radius}", partial(_disk_erosion, name, radius))
        for name in ("rgb", "four")
        for radius in (7, 25)
    ),
    Case("erosion", "cube", _cube_erosion),
    *(Case("orders", f"{name} variants", partial(_variants, name)) for name in ("rgb", "thirteen")),
    Case("orders", "lsh", _colour_erosion),
    *(Case("medians", f"square {n}", partial(_median, n)) for n in (3, 5, 11, 31)),
    *(
        Case("medians", f"{row[0]} by band {row[1]}", partial(_median_by_band, *row))
        for row in (
            ("rgb", 3, 3.5, 2),
            ("thirteen", 3, 3.5, 2),
            ("rgb", 5, 3, 2),
            ("thirteen", 5, 5, 3),
            ("rgb", 31, 1.2, 0.8),
        )
    ),
    Case("medians", "auto", _fitted_median),
    Case("medians", "vector", _vector_median),
    Case("medians", "graph", _graph_median),
    Case("reconstruction", "rgb", _reconstruction),
    Case("reconstruction", "thirteen", _wide_reconstruction),
    Case("reconstruction", "area", _wide_area_opening),
    Case("reconstruction", "leveling", _leveling),
]
