# yaml-language-server: $schema=../../docs/job.schema.json
# `bandmorph run workers.yaml` submits jobs for the workers, and cancels them when it ends.
input: scenes/*.tif
output: clean/{stem}.tif
steps:
  - median: {footprint: 3}
  - asf: {sizes: [3, 5]}
cluster:
  interface: ib0
  slurm:
    jobs: 4
    cores: 8
    memory: 16GiB
    walltime: "04:00:00"
    log_folder: logs
