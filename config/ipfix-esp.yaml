# The example sketch of IPFIX-ESP. See docs/firmware/ipfix-esp.md.
listeners:
  - url: udp://[::]:4739
    dialect: arduino
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: 0.0.0.0/0
    profile: sketch
    # A board sends this only once, after it boots. Change it when you change the sketch's fields.
    templates:
      258: [sourceIPv4Address, destinationIPv4Address, "flowId[4]", firstValue, secondValue]
profiles:
  sketch:
    enterprise: 5
    elements:
      - {id: 10, name: firstValue, type: unsigned32}
      - {id: 9, enterprise: 12, name: secondValue, type: unsigned32}
