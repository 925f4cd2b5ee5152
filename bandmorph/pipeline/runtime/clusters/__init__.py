"""Where work runs: on threads, on a local cluster, on a running one, or on Slurm."""

from bandmorph.pipeline.runtime.clusters.options import ClusterOptions, SlurmOptions
from bandmorph.pipeline.runtime.clusters.preflight import Needs

__all__ = ["ClusterOptions", "Needs", "SlurmOptions"]
