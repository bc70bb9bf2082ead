# A border router with a billing collector, a local archive and a dashboard.
# Check it with: tinyipfix-mediator check --config FILE
# Every key is in docs/reference/configuration.md.

# state_dir is left out: systemd and the image both give /var/lib/tinyipfix-mediator.

listeners:
  - url: udp://[::]:4739
    allow: [fd00:6c6f::/64]     # anyone else could make up meters

outputs:
  - name: billing               # names the cursor in the store
    url: sctp://collector.example:4739
    failover: [tcp://standby.example:4739]
    reconnect: 5s               # RFC 7011 demands a default of one attempt a minute
    # Export Time is when a message leaves. After an outage, only this tells when it was taken.
    add_fields: [collectionTimeMilliseconds, originalExporterIPv6Address]

  - name: archive
    url: file:///var/lib/tinyipfix-mediator/archive/readings.ipfix
    add_fields: [collectionTimeMilliseconds, originalExporterIPv6Address]
    rotate_size: 16MiB
    rotate_interval: 1d
    rotate_keep: 90

  # - name: graphs              # see docs/graphs.md
  #   url: http://127.0.0.1:8086/write?db=meters
  #   format: influx

  # - name: dashboard
  #   url: mqtts://broker.example
  #   format: senml+json
  #   topic: meters/{meter}
  #   username: gateway
  #   password_file: $CREDENTIALS_DIRECTORY/mqtt    # see docs/deployment.md

meters:
  # What a prefix says holds for every meter in it, unless a closer match says otherwise.
  - match: fd00:6c6f::/64
    profile: contiki-telosb     # never guessed: two firmwares use the same numbers
    quiet_after: 10m

  - match: fd00:6c6f::17
    name: cellar
    observation_domain: 17

  # This one sends its template only at boot, so it is pre-shared.
  - match: fd00:6c6f::18
    name: water-main
    profile: water-meter
    templates:
      256: [observationTimeSeconds, volume]

profiles:
  water-meter:
    enterprise: 32473           # the number for documentation; use your own
    elements:
      - id: 1
        name: volume
        type: unsigned32
        semantics: totalCounter
        description: Litres since installation
        unit: m3
        scale: 0.001

journal:
  max_size: 1GiB                # past this, the oldest readings go
  sync_interval: 60s            # spares an SD card; a power cut may cost this much. Default: 1s

admin:
  url: http://127.0.0.1:9739    # the status page and /metrics, for this machine only
  # The readings show when people are at home. To open them to the network, use these instead:
  # url: https://0.0.0.0:9739
  # tls:                        # a reload reads them again; see systemd/keys.conf
  #   cert: /etc/tinyipfix-mediator/admin.crt
  #   key: /etc/tinyipfix-mediator/admin.key
  # username: operator
  # password_file: /etc/tinyipfix-mediator/admin-password
