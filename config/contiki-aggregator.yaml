# TelosB motes behind tinyipfix_aggregation. See docs/firmware/contiki-aggregator.md.
listeners:
  # The firmware's own destination. While this machine lacks that address, the log says so.
  - url: udp://[fd00::]:1111
    dialect: tinyos
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: ::/0
    profile: contiki-telosb
    split_by: nodeId            # each mote behind an aggregator is a meter of its own
