"""Every key of a job. Checking, the JSON Schema and the steps all come from these tables."""

import functools
import inspect
from typing import NamedTuple

from bandmorph.api import arguments, named_values, values
from bandmorph.api.values import Kind
from bandmorph.errors import InputError
from bandmorph.io.output.destination import CODECS
from bandmorph.jobs import templates

VERSION = 1
#: Parameters that a job may give once, for every step that has them.
SHARED = ("order", "invalid", "connectivity", "convergence", "max_rounds")


class Key(NamedTuple):
    kind: "Kind | dict[str, Key]"  # a value, or a section of more keys
    description: str
    required: bool = False


def _template(names: tuple[str, ...]) -> Kind:
    return Kind(lambda value: templates.checked(values.path(value), names), values.PATH.schema)


def _version(value: object) -> int:
    if (version := values.COUNT.read(value)) > VERSION:
        raise InputError(
            f"The job has format version {version}, and this bandmorph reads up to {VERSION}. "
            "Upgrade bandmorph."
        )
    return version


SCENE_PATH = _template(templates.OF_A_SCENE)


def _in_a_job(kind: Kind) -> Kind:
    """The paths of rasters may hold placeholders."""
    if kind is named_values.RASTERS:
        return named_values.rasters(SCENE_PATH)
    return SCENE_PATH if kind is values.RASTER else kind


@functools.cache
def of_step(operator: str) -> dict[str, Key]:
    """The first key is the one that a bare value stands for."""
    parameters = arguments.text_parameters(operator)
    if operator == "label":  # `label: 4` must not make 4 the background
        parameters.sort(key=lambda p: p.name != "connectivity")
    return {
        p.name: Key(
            _in_a_job(arguments.kind_of(p)),
            p.description,
            p.default is inspect.Parameter.empty,
        )
        for p in parameters
    }


# These reach Slurm's job script, so they can hold nothing that a shell would read.
_SLURM_NAME = values.matching(r"\w[\w.,+@-]*", "general")
MOST_OF_SLURM = 2**16  # jobs, and cores of each
_SLURM_COUNT = values.count_up_to(MOST_OF_SLURM)
SLURM = {
    "cores": Key(_SLURM_COUNT, "The cores of each job. It runs a worker on each.", True),
    "memory": Key(values.SIZE, "The memory of each job, such as 32GiB.", True),
    "jobs": Key(_SLURM_COUNT, "How many jobs to submit (default: 1)."),
    "queue": Key(_SLURM_NAME, "The partition."),
    "account": Key(_SLURM_NAME, "The account to charge."),
    "walltime": Key(values.matching(r"(\d+-)?\d+(:\d\d){0,2}", "04:00:00"), "Each job's limit."),
    "qos": Key(_SLURM_NAME, "The quality of service."),
    "constraint": Key(values.matching(r"[\w.,&|*()\[\]-]+", "skylake"), "Features of the nodes."),
    "log_folder": Key(values.PATH, "A folder for what the workers print (default: none)."),
}
CLUSTER = {
    "workers": Key(values.COUNT, "Start a local cluster of this many processes."),
    "memory_limit": Key(values.SIZE, "The memory of each worker, such as 2GiB."),
    "scheduler": Key(values.TEXT, "Join the running Dask cluster at this address."),
    "slurm": Key(SLURM, "Start workers in Slurm jobs."),
    "allocation": Key(values.FLAG, "Use the tasks of the srun that runs this job."),
    "interface": Key(values.matching(r"\w[\w.:-]*", "ib0"), "The network of Slurm's nodes."),
    "wait": Key(values.LENGTH, "Seconds to wait for the scheduler, and for workers."),
    "min_workers": Key(values.COUNT, "Start once this many workers have joined (default: 1)."),
    "tls_ca_file": Key(values.PATH, "The authority that signed the cluster's certificates."),
    "tls_cert": Key(values.PATH, "The certificate to show."),
    "tls_key": Key(values.PATH, "The certificate's private key."),
}
READING = {
    "bands": Key(
        values.BANDS, "Bands, most significant first: by name, or by numbers that count from 1."
    ),
    "variable": Key(values.list_of(values.TEXT), "Variables of a NetCDF file or Zarr store."),
    "resolution": Key(values.LENGTH, "Put all bands on a grid of this pixel size."),
    "bounds": Key(values.BOUNDS, "Crop to left, bottom, right, top, in the raster's coordinates."),
    "aoi": Key(SCENE_PATH, "Crop to the polygons of this file, and mask what lies outside them."),
    "nodata": Key(values.NODATA, "The value of missing pixels, one for each band, or none."),
    "harmonize": Key(values.FLAG, "Remove the offset of newer Sentinel-2 products."),
    "mask": Key(SCENE_PATH, "A raster whose non-zero pixels mark the scene's as invalid."),
    "mask_classes": Key(values.BANDS, "Sentinel-2 scene classes to mask, such as cloud."),
    "mask_bits": Key(values.BANDS, "Landsat quality bits to mask."),
    "mask_buffer": Key(values.RADIUS, "Grow the mask by this radius: in pixels, or as in 300m."),
}
_CODECS = list(dict.fromkeys(codec for codecs in CODECS.values() for codec in codecs))
STEPS = Kind(
    lambda value: value, {"$ref": "#/definitions/steps"}
)  # each operator has keys of its own
JOB = {
    "version": Key(Kind(_version, {"const": VERSION}), "The format's version (default: 1)."),
    "input": Key(values.PATHS, "Paths or patterns. Each match is a scene.", True),
    "band_files": Key(
        values.list_of(values.PATH), "A pattern for each band's file, if a scene is a folder."
    ),
    "date_files": Key(values.PATH, "A pattern for the dates in a folder, for median_composite."),
    "output": Key(SCENE_PATH, "Each scene's raster or table, such as clean/{stem}.tif.", True),
    "steps": Key(STEPS, "The operators to apply, in sequence.", True),
    **{name: of_step("asf")[name] for name in SHARED},
    **READING,
    "preview": Key(SCENE_PATH, "Also draw each scene beside its output, in this .png file."),
    "overwrite": Key(values.FLAG, "Also replace outputs that no job made from the same scene."),
    "compress": Key(values.choice(_CODECS), "The outputs' compression."),
    "masked_as_nodata": Key(
        values.FLAG, "Write invalid pixels as nodata, chosen if there is none."
    ),
    "chunks": Key(values.COUNT, "The side of a tile (default: chosen to fit)."),
    "scratch": Key(values.PATH, "Where tiles are staged (default: beside each output)."),
    "report": Key(_template(("time",)), "The JSON report (default: beside the job file)."),
    "log_format": Key(values.choice(("plain", "json")), "How the command logs (default: plain)."),
    "cluster": Key(CLUSTER, "Where to run (default: on this machine's cores)."),
}
