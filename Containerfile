ARG BASE=docker.io/library/debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates python3 python3-venv \
 && rm -rf /var/lib/apt/lists/*

# To build without a package index, mount wheels and pass "--no-index --find-links /wheels".
ARG PIP_OPTIONS=""
COPY pyproject.toml setup.cfg pins.txt README.md /tmp/source/
COPY mri_pipelines /tmp/source/mri_pipelines
COPY .ci/container-command /usr/local/bin/mri-pipelines
RUN python3 -m venv /opt/mri-pipelines \
 && /opt/mri-pipelines/bin/pip install --no-cache-dir ${PIP_OPTIONS} --constraint /tmp/source/pins.txt /tmp/source \
 && /opt/mri-pipelines/bin/pip check \
 && rm -rf /tmp/source

# The demo uses every pipeline, so running it compiles their kernels: once for CPUs of the builder's class, as
# container-command picks it, and once for any CPU of the architecture.
RUN export MRI_PIPELINES_CACHE=/opt/mri-pipelines/share/mri-pipelines/kernels \
 && mri-pipelines demo /tmp/demo --quiet && rm -rf /tmp/demo \
 && NUMBA_CPU_NAME=generic mri-pipelines demo /tmp/demo --quiet && rm -rf /tmp/demo \
 && chmod -R a+rX /opt/mri-pipelines/share

ENV LANG=C.UTF-8 PYTHONNOUSERSITE=1
ENTRYPOINT ["mri-pipelines", "bids"]
