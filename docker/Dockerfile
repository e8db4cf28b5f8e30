# Build from the repository's root:  docker build -f docker/Dockerfile -t relion-racer .
# BASE is any Debian or Ubuntu image. The CUDA libraries come from PyPI, and the driver from the host.
ARG BASE=debian:12-slim

FROM ${BASE} AS python
# Versions follow the base, which is a build argument.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
ARG EXTRAS=cuda12
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml hatch_build.py README.md /source/
COPY relion_racer /source/relion_racer
COPY relion_job_templates /source/relion_job_templates
RUN python3 -m venv /opt/relion-racer \
    && /opt/relion-racer/bin/pip install --no-cache-dir "/source[${EXTRAS}]"

FROM python
COPY --from=build /opt/relion-racer /opt/relion-racer
ENV PATH=/opt/relion-racer/bin:$PATH \
    LANG=C.UTF-8 \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 65534:65534
ENTRYPOINT ["relion-racer"]
CMD ["--help"]
