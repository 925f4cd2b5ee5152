"""One block in memory: orders, footprints and kernels."""
