# This exists for amd64, arm64 and arm/v7.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
COPY pyproject.toml hatch_build.py README.md /source/
COPY mediator /source/mediator
# aiokafka has no wheel for 32-bit ARM.
RUN case "$(dpkg --print-architecture)" in amd64 | arm64) extras='[kafka]' ;; esac \
    && python3 -m venv /opt/tinyipfix-mediator \
    && /opt/tinyipfix-mediator/bin/pip install --no-cache-dir --prefer-binary "/source$extras"

FROM python
RUN useradd --system --uid 4739 --no-create-home mediator \
    && install -d -o mediator -g mediator -m 750 /var/lib/tinyipfix-mediator
COPY --from=build /opt/tinyipfix-mediator /opt/tinyipfix-mediator
COPY config/container.yaml /etc/tinyipfix-mediator/config.yaml
ENV PATH=/opt/tinyipfix-mediator/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    STATE_DIRECTORY=/var/lib/tinyipfix-mediator
USER 4739
VOLUME /var/lib/tinyipfix-mediator
EXPOSE 4739/udp
HEALTHCHECK --interval=60s --timeout=30s --start-period=60s CMD ["tinyipfix-mediator", "status"]
ENTRYPOINT ["tinyipfix-mediator"]
CMD ["run", "--config", "/etc/tinyipfix-mediator/config.yaml"]
