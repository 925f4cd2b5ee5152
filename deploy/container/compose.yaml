# A scheduler, two workers and the job, on a network that nothing else reaches.
#   DATA=/srv/imagery RUN_AS="$(id -u):$(id -g)" docker compose up --build --exit-code-from job
name: bandmorph

x-container: &container
  image: bandmorph
  pull_policy: never
  user: ${RUN_AS:-10001:10001}
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  volumes:
    - type: bind
      source: ${DATA:?Set DATA to the folder that holds job.yaml}
      target: /data

services:
  scheduler:
    <<: *container
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
    entrypoint: [dask, scheduler]
    command: [--host, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *container
    depends_on: [scheduler]
    entrypoint: [dask, worker]
    command:
      - tcp://scheduler:8786
      - --interface=eth0
      - --nthreads=1
      - --memory-limit=2GiB
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    deploy:
      replicas: 2

  job:
    <<: *container
    depends_on: [worker]
    command: [run, /data/job.yaml, --scheduler, "tcp://scheduler:8786", --min-workers=2, --wait=120]

networks:
  default:
    internal: true # remove this to reach S3
