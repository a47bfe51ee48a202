# The targets are edge, cloud, trainer, broker, database and grafana. Build from the repository's root, with BuildKit.
# Libraries are layers of their own, and tools and sources are only ever mounted, so no image keeps them.
FROM python:3.11.13-slim-bookworm AS base
ENV PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/data/compiled \
    CELLGAUGE_DATA_DIR=/data
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home cellgauge \
    && install -d -o cellgauge /data /logins /fleet /secrets/authority /secrets/grafana /secrets/postgres /secrets/redis /secrets/tls
ENTRYPOINT ["cellgauge"]

FROM base AS tools
RUN pip install --no-cache-dir --target /tools hatchling==1.33.0 uv==0.13.15

# The same bytes and modes from any checkout, be it one with CRLF or one made under umask 077.
FROM base AS checkout
COPY . /source
WORKDIR /source
RUN grep -rlI "$(printf '\r')" . >/tmp/crlf; xargs -r sed -i 's/\r$//' </tmp/crlf \
    && chmod -R u=rwX,go=rX . && mkdir /edge /cloud /trainer \
    && python -B -m scripts.requirements can --without fastexcel fastnda matplotlib polars >/edge/needs.txt \
    && python -B -m scripts.requirements cloud >/cloud/needs.txt \
    && python -B -m scripts.requirements trainer >/trainer/needs.txt \
    && for image in /edge /cloud /trainer; do cp constraints.txt deploy/install.sh "$image"; done

FROM base AS edge-libraries
RUN --mount=from=tools,source=/tools,target=/tools --mount=from=checkout,source=/edge,target=/list \
    sh /list/install.sh --requirements /list/needs.txt

FROM edge-libraries AS cloud-libraries
RUN --mount=from=tools,source=/tools,target=/tools --mount=from=checkout,source=/cloud,target=/list \
    sh /list/install.sh --requirements /list/needs.txt

FROM cloud-libraries AS trainer-libraries
# The CPU build of torch: the usual one brings gigabytes of GPU libraries. An empty TORCH_INDEX takes the usual one.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
RUN --mount=from=tools,source=/tools,target=/tools --mount=from=checkout,source=/trainer,target=/list \
    sh /list/install.sh --no-deps ${TORCH_INDEX:+--default-index "$TORCH_INDEX"} torch \
    && sh /list/install.sh --requirements /list/needs.txt

FROM edge-libraries AS package
RUN --mount=from=tools,source=/tools,target=/tools --mount=from=checkout,source=/source,target=/source \
    --mount=type=cache,id=cellgauge-compiled,target=/compiled,sharing=locked \
    sh /source/deploy/package.sh

# The agent for live sources. It reads no files and runs no networks: the cloud's image has the whole command.
FROM edge-libraries AS edge
COPY --from=package /package /usr/local
USER 10001
CMD ["edge"]

FROM cloud-libraries AS cloud
COPY --from=package /package /usr/local
USER 10001
EXPOSE 8000
CMD ["cloud"]

FROM trainer-libraries AS trainer
COPY --from=package /package /usr/local
USER 10001
CMD ["trainer"]

# The servers' settings are copied in and not mounted, so that the checkout's owner and modes do not matter.
FROM checkout AS broker-settings
WORKDIR /settings
RUN cp /source/deploy/broker.sh /source/deploy/mosquitto.acl /source/deploy/mosquitto.conf . && chmod 600 mosquitto.acl \
    && sed 's/^allow_anonymous true$/allow_anonymous false/' mosquitto.conf /source/deploy/mosquitto-tls.conf >public.conf

FROM eclipse-mosquitto:2.0.22 AS broker
COPY --from=broker-settings --chown=1883:1883 /settings /mosquitto/config
USER 1883:1883

FROM postgres:15.14-alpine AS database
COPY --from=checkout /source/deploy/database.sh /source/deploy/pg_hba.conf /source/deploy/grafana/reader.sql /etc/cellgauge/
USER 70:70

FROM grafana/grafana:12.1.1 AS grafana
COPY --from=checkout /source/deploy/grafana/dashboards /etc/grafana/provisioning/dashboards
COPY --from=checkout /source/deploy/grafana/datasources /etc/grafana/provisioning/datasources
USER 472
