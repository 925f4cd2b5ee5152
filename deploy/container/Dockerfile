# Build from the root of the repository:
#   docker build -f deploy/container/Dockerfile -t bandmorph .
FROM python:3.13-slim-bookworm AS base

# rasterio's wheel uses the system's XML parser.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

# Compiled kernels belong to one kind of CPU. Naming a level, rather than the builder's own CPU,
# makes them valid on every node that reaches it: x86-64-v3 has AVX2, x86-64-v4 AVX-512.
# On Arm, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV PATH=/opt/bandmorph/bin:$PATH \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/opt/bandmorph/kernels

FROM base AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY bandmorph bandmorph
RUN python -m venv /opt/bandmorph && /opt/bandmorph/bin/pip install --no-cache-dir ".[netcdf,s3,vector]"
# Options of `bandmorph compile`, such as "--bands 4 --dtype uint16". By default, common sensors.
ARG KERNELS=""
# hadolint ignore=SC2086
RUN bandmorph compile $KERNELS && chmod -R a+rX /opt/bandmorph

FROM base
COPY --from=build /opt/bandmorph /opt/bandmorph
# Only /tmp and /data are written, so the root can be read-only. The malloc settings keep freed
# memory for the next tile: `dask worker` would hand it back, and fault it in again.
ENV HOME=/tmp \
    PYTHONDONTWRITEBYTECODE=1 \
    MALLOC_TRIM_THRESHOLD_=67108864 \
    MALLOC_MMAP_THRESHOLD_=33554432
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp bandmorph
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["bandmorph"]
CMD ["--help"]
