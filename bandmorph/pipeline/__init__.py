"""Many blocks: tiles, convergence, clusters, jobs and the command line."""
