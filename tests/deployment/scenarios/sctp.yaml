listeners: [{url: "udp://[::]:4739"}, {url: "sctp://127.0.0.1:4739"}]
outputs:
  - name: sctp
    url: sctp://127.0.0.1:4740
    remote_addresses: [127.0.0.2]
    local_addresses: [127.0.0.4]
    streams: 2
    lifetime: 5m
    reconnect: 1s
meters: [{match: 127.0.1.1, observation_domain: 2}, {match: 127.0.1.2, observation_domain: 3}]
