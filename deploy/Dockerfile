# One target for each service, so that each image holds only its own extra. Build from the repository's root.
FROM python:3.11.13-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PIP_ROOT_USER_ACTION=ignore \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/data/compiled \
    CELLGAUGE_DATA_DIR=/data
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home cellgauge && install -d -o cellgauge /data /logins /fleet
WORKDIR /source
COPY constraints.txt ./
ENTRYPOINT ["cellgauge"]

FROM base AS edge
COPY . ./
RUN pip install --constraint constraints.txt ".[can]"
USER 10001
CMD ["edge"]

FROM base AS cloud
COPY . ./
RUN pip install --constraint constraints.txt ".[cloud]"
USER 10001
EXPOSE 8000
CMD ["cloud"]

FROM base AS trainer
# The CPU build: the default one brings gigabytes of GPU libraries. Its dependencies come with the extra.
# An empty TORCH_INDEX leaves pip its usual index.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
RUN PIP_INDEX_URL="$TORCH_INDEX" pip install --no-deps "$(grep '^torch==' constraints.txt)"
COPY . ./
RUN pip install --constraint constraints.txt ".[trainer]"
USER 10001
CMD ["trainer"]
