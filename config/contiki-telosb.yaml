# TelosB motes with TinyIPFIX_Contiki. See docs/firmware/contiki-telosb.md.
listeners:
  # The firmware's own destination. While this machine lacks that address, the log says so.
  - url: udp://[::ffff]:40001
    dialect: tinyos
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: ::/0
    profile: contiki-telosb
    # Saves the three minutes until the first template. Delete it if you have changed the fields.
    templates:
      256: [temperature, humidity, photosyntheticLight, battery, uptime, nodeId]
