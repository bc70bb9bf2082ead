# Several firmwares in one network. See docs/firmware/README.md.
# Delete the listeners that you do not need, and put in your own motes' addresses.
listeners:
  - url: udp://[::ffff]:40001   # TelosB and OpenMote
  - url: udp://[fd00::]:1111    # aggregators
  - url: udp://[aaaa::1]:9995   # netflow_contiki
  - url: udp://[::]:4739        # TinyOS
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: aaaa::/64            # all that no closer match names
    profile: contiki-telosb
  - match: aaaa::7
    profile: contiki-openmote
  - match: aaaa::a              # an aggregator of TelosB motes
    split_by: nodeId
  - match: aaaa::20/124
    profile: contiki-netflow
    split_by: sourceNodeId
    templates:
      256: ["octetDeltaCount[2]", "packetDeltaCount[2]", sourceNodeId, destinationNodeId]
  - match: aaaa::400
    profile: tinyos-iris
