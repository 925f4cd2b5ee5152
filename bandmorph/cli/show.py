"""`bandmorph show`: a picture of one raster."""

import argparse

from bandmorph.api import values
from bandmorph.cli import options

_EXAMPLES = """examples:
  bandmorph show scene.tif -o scene.png
  bandmorph show scene.tif -o infrared.png --bands nir,red,green --outlines lakes.gpkg
  bandmorph show S2.SAFE -o clear.png --mask-classes cloud,shadow
  bandmorph show cover.tif -o cover.png --kind classes"""


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "show",
        usage="%(prog)s INPUT... -o PICTURE.png [options]",
        description="Draw a raster or product on map axes. Classes get a legend, and one band of\n"
        "values gets a colour bar. --bands picks one band, or the three to show as red,\n"
        "green and blue. The default is true colour, or else the first three.",
        epilog=_EXAMPLES,
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a raster or product, or a file for each band")
    add("-o", "--output", required=True, metavar="PICTURE.png", help="a file on this machine")
    add("--overwrite", action="store_true", help="replace the picture if it exists")
    add("--outlines", metavar="FILE", help="polygons, or a label raster or mask, to outline")
    add(
        "--kind",
        choices=("labels", "classes", "values"),
        help="what one band holds (default: told from the file)",
    )
    add("--title", metavar="TEXT", help="above the picture (default: the input's name)")
    add(
        "--pixels",
        type=options.type_of(values.COUNT),
        default=1000,
        metavar="N",
        help="the most pixels along a side of the map (default: 1000)",
    )
    add("--invalid", choices=("any", "all"), default="any", help="bands that must be nodata")
    options.add_reading(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bandmorph.pipeline.graphs import raster_paths
    from bandmorph.plot import colours, inputs, show, vector_files
    from bandmorph.plot.preview import PictureFile

    reading, outlines = options.reading(arguments), arguments.outlines
    named = [*arguments.inputs, *filter(None, (reading.mask, outlines))]
    picture = PictureFile(arguments.output, named, arguments.overwrite, "picture", "--output")
    colours.listed(reading.bands)
    rasters = [scene := reading.open(arguments.inputs)]
    if outlines is not None and not vector_files.is_vector(outlines):
        rasters.append(outlines := reading.open_beside(outlines, (), scene))
    picture.refuse_inputs(path for raster in rasters for path in raster_paths(raster))
    settings = {name: getattr(arguments, name) for name in ("kind", "pixels", "invalid")}
    title = inputs.title_of(arguments.inputs) if arguments.title is None else arguments.title
    bands = inputs.as_read(reading.bands)
    picture.save(lambda: show(scene, outlines=outlines, title=title, bands=bands, **settings))
