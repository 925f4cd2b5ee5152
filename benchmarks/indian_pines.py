"""Do segments, or profiles of whole spectra, classify better than band-by-band features?

python -m benchmarks.indian_pines FOLDER [--splits N]

FOLDER holds indian_pines_200band.tif and indian_pines_labels.tif: the AVIRIS scene and labels of
Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, CC BY 3.0.
"""

import argparse
import math
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier

import bandmorph as bm

SIZES = ("disk:2", "disk:4", "disk:6", "disk:8")
SEGMENT_SIZES = (25, 100, 400)  # the default, and a factor of 4 either way; all are reported
COMPONENTS = 4
BLOCK = 24  # pixels along a side
BUFFER = 4  # test pixels lie further than this from any training area
PER_CLASS = 50  # training pixels

#: From labels, the training area and the test area before it is buffered.
Areas = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]
#: For each kind of split, its pairs of training and test pixels.
Splits = dict[str, list[tuple[np.ndarray, np.ndarray]]]
#: For what is profiled and each kind of split, the accuracies of the band-by-band profile.
Baselines = dict[tuple[str, str], np.ndarray]


def by_blocks(labels: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half the squares of a randomly placed grid. A field may lie on both sides."""
    rows, columns = (np.indices(labels.shape) + random.integers(BLOCK, size=(2, 1, 1))) // BLOCK
    blocks = rows * (columns.max() + 1) + columns
    training = random.permutation(blocks.max() + 1)[blocks] % 2 == 0
    return training, ~training


def by_fields(labels: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half the fields of each class that has several, so that no test field was seen."""
    training, test = np.zeros((2, *labels.shape), bool)
    for label in np.unique(labels[labels > 0]):
        fields, count = ndimage.label(labels == label, np.ones((3, 3)))
        if count > 1:
            chosen = np.isin(fields, 1 + random.permutation(count)[: -(-count // 2)])
            training |= chosen
            test |= (fields > 0) & ~chosen
    return training, test


def split(labels: np.ndarray, areas: Areas, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of training and test pixels, of the classes that both areas hold."""
    random = np.random.default_rng(seed)
    training, test = areas(labels, random)
    test &= ndimage.distance_transform_edt(~training) > BUFFER
    classes = np.intersect1d(labels[training & (labels > 0)], labels[test])
    drawn = [random.permutation(np.flatnonzero(training & (labels == n))) for n in classes]
    tested = np.flatnonzero(test & np.isin(labels, classes))
    return np.concatenate([places[:PER_CLASS] for places in drawn]), tested


def components(cube: np.ndarray) -> np.ndarray:
    scores = PCA(COMPONENTS, random_state=0).fit_transform(cube.reshape(len(cube), -1).T)
    # One shift for all keeps the components' sizes, so that bit mixing weighs them as they are.
    return np.rint(scores - scores.min()).astype(np.uint16).T.reshape(-1, *cube.shape[1:])


def feature_sets(cube: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """What is profiled, the order, and the features. Every set holds the spectra."""
    yield "nothing", "", cube
    for order in ("marginal", "bitmix", "norm", "pca"):
        yield f"{len(cube)} bands", order, bm.profile(cube, SIZES, order=order)
    reduced = components(cube)
    for order in ("marginal", "bitmix", "lexicographic"):
        features = np.concatenate([cube, bm.profile(reduced, SIZES, order=order)])
        yield f"{COMPONENTS} components", order, features


def _forest(samples: np.ndarray, classes: np.ndarray) -> RandomForestClassifier:
    return RandomForestClassifier(100, random_state=0).fit(samples, classes)


def accuracy(
    features: np.ndarray, labels: np.ndarray, train: np.ndarray, test: np.ndarray
) -> float:
    table, truth = features.reshape(len(features), -1).T, labels.ravel()
    return 100 * _forest(table[train], truth[train]).score(table[test], truth[test])


def classify(table: pd.DataFrame, sampled: np.ndarray, classes: np.ndarray) -> pd.Series:
    """The class of each region, from its band means. Training pixels lie in `sampled` regions."""
    means = table.filter(like="_mean")
    # One sample for each pixel, not each region, so that classes weigh as they do pixel by pixel.
    forest = _forest(means.loc[sampled].to_numpy(), classes)
    return pd.Series(forest.predict(means.to_numpy()), table.index, name="class")


def object_accuracy(
    segments: np.ndarray,
    table: pd.DataFrame,
    labels: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
) -> float:
    mapped = bm.paint(segments, classify(table, segments.flat[train], labels.flat[train]))
    return 100 * float(np.mean(mapped.ravel()[test] == labels.flat[test]))


def _spread(scores: np.ndarray) -> str:
    return f"{scores.mean():.1f} ± {scores.std():.1f}"


def _profile_lines(
    cube: np.ndarray, labels: np.ndarray, splits: Splits
) -> Generator[str, None, Baselines]:
    yield f"| Profile of | Order | {' | '.join(f'{kind}, % | Wins' for kind in splits)} |"
    yield "|---|---|" + "---:|---:|" * len(splits)
    band_by_band = {}
    for subject, order, features in feature_sets(cube):
        cells = [subject, "band by band" if order == "marginal" else order]
        for kind, pairs in splits.items():
            scores = np.array([accuracy(features, labels, *pair) for pair in pairs])
            if order == "marginal":
                band_by_band[subject, kind] = scores
            wins = "" if order in ("", "marginal") else (scores > band_by_band[subject, kind]).sum()
            cells += [_spread(scores), str(wins)]
        yield f"| {' | '.join(cells)} |"
    return band_by_band


def _object_lines(
    cube: np.ndarray, labels: np.ndarray, splits: Splits, band_by_band: Baselines
) -> Iterator[str]:
    header = " | ".join(f"{kind}, % | Wins | Shared, %" for kind in splits)
    yield f"| Band means over | Size | {header} |"
    yield "|---|---:|" + "---:|---:|---:|" * len(splits)
    subjects = {f"{len(cube)} bands": cube, f"{COMPONENTS} components": components(cube)}
    for size in SEGMENT_SIZES:
        # Any averaging lowers noise. A window of like area tells what the outlines add to that.
        side = math.isqrt(size) | 1
        smooth = ndimage.uniform_filter(cube, (1, side, side), np.float64)
        cells = ["a moving window", f"{side}×{side}"]
        for pairs in splits.values():
            cells += [_spread(np.array([accuracy(smooth, labels, *p) for p in pairs])), "", ""]
        yield f"| {' | '.join(cells)} |"
        for subject, image in subjects.items():
            segments = bm.segment(image, size)
            table = bm.regions(segments, cube)
            cells = [f"{len(table)} segments of {subject}", str(size)]
            for kind, pairs in splits.items():
                scores = np.array([object_accuracy(segments, table, labels, *p) for p in pairs])
                shared = [np.isin(segments.flat[b], segments.flat[a]).mean() for a, b in pairs]
                wins = (scores > band_by_band[subject, kind]).sum()
                cells += [_spread(scores), str(wins), f"{100 * np.mean(shared):.0f}"]
            yield f"| {' | '.join(cells)} |"


def study(cube: np.ndarray, labels: np.ndarray, count: int) -> Iterator[str]:
    """The lines of two Markdown tables, and a note on each kind of split."""
    kinds: dict[str, Areas] = {"Blocks": by_blocks, "Fields": by_fields}
    splits = {kind: [split(labels, kinds[kind], seed) for seed in range(count)] for kind in kinds}
    band_by_band = yield from _profile_lines(cube, labels, splits)
    yield ""
    yield from _object_lines(cube, labels, splits, band_by_band)
    yield f"\nWins: of {count} splits, those that beat the band-by-band profile of the same input."
    yield "Shared: the test pixels whose segment holds a training pixel."
    for kind, pairs in splits.items():
        classes = [len(np.unique(labels.flat[test])) for _, test in pairs]
        pixels = [len(test) for _, test in pairs]
        yield (
            f"{kind}: {min(classes)} to {max(classes)} classes, "
            f"{min(pixels)} to {max(pixels)} test pixels."
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=10, metavar="N")
    arguments = parser.parse_args()
    if arguments.splits < 1:
        parser.error("--splits must be at least 1")
    try:
        cube, labels = (
            bm.read(arguments.folder / f"indian_pines_{name}.tif").values
            for name in ("200band", "labels")
        )
    except bm.InputError as error:
        parser.error(str(error))
    for line in study(cube, labels[0], arguments.splits):
        print(line, flush=True)


if __name__ == "__main__":
    main()
