# IRIS motes under TinyOS. See docs/firmware/tinyos-iris.md.
listeners:
  - url: udp://[::]:4739
    dialect: tinyos
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: ::/0
    profile: tinyos-iris
    # split_by: nodeId          # if you have aggregators
