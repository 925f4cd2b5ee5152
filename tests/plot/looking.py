"""What a picture shows."""

import io

import numpy as np
from PIL import Image


def shown(figure, panel, layer=0):
    return figure.axes[panel].images[layer].get_array()


def caption(figure):
    return figure.get_supxlabel().replace("\n", " ")


def legend(figure, panel):
    """The heading, and the colour of each entry."""
    found = figure.axes[panel].get_legend()
    colours = (
        tuple(round(255 * part) for part in patch.get_facecolor()[:3])
        for patch in found.legend_handles
    )
    texts = (text.get_text() for text in found.get_texts())
    return found.get_title().get_text(), dict(zip(texts, colours, strict=True))


def scale(figure, panel):
    """The title and the limits of a colour bar."""
    (bar,) = figure.axes[panel].child_axes
    return bar.get_ylabel(), bar.get_ylim()


def rendered(figure):
    return np.array(Image.open(io.BytesIO(figure._repr_png_())))[..., :3]


def colour_at(figure, x, y):
    """What the finished picture shows at a place on the map."""
    picture = rendered(figure)
    column, row = figure.axes[0].transData.transform((x, y)).astype(int)
    return tuple(picture[len(picture) - row, column])
