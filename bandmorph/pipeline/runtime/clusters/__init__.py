"""Where work runs: on threads, on a local cluster, on a running one, or on Slurm."""
