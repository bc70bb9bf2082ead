# The gateway for the two examples. docs/exporter.md has the steps.
listeners:
  - url: udp://127.0.0.1:4739
outputs:
  - {name: console, url: "stdout:"}
admin:
  url: http://127.0.0.1:9739
profiles:
  room:
    enterprise: 32473  # reserved for examples; IANA gives you your own for free
    elements:
      - {id: 1, name: temperature, type: signed16, unit: Cel, scale: 0.01}
      - {id: 2, name: humidity, type: unsigned8, unit: "%RH", scale: 0.5}
meters:
  - {match: 127.0.0.1, name: cellar, profile: room}
