ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libsctp1 python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
# The compiler is for pysctp, which comes as a wheel only for x86-64.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev libsctp-dev python3-dev python3-venv
COPY pyproject.toml README.md /source/
COPY mediator /source/mediator
RUN python3 -m venv /opt/tinyipfix-mediator \
    && /opt/tinyipfix-mediator/bin/pip install --no-cache-dir '/source[sctp,kafka]'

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
