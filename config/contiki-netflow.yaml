# Motes with netflow_contiki. See docs/firmware/contiki-netflow.md.
listeners:
  # The firmware's own destinations. While this machine lacks one of them, the log says so.
  - url: udp://[aaaa::1]:9995             # the library's default
    dialect: tinyos
  - url: udp://[aaaa::c30c:0:0:1]:9995    # its TinyIPFIX and aggregation examples
    dialect: tinyos
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: ::/0
    profile: contiki-netflow
    split_by: sourceNodeId      # an aggregator sends other motes' records with its own
    # A mote sends this only once, after it boots.
    templates:
      256: ["octetDeltaCount[2]", "packetDeltaCount[2]", sourceNodeId, destinationNodeId]
