# OpenMote boards with TinyIPFIX_Contiki_OpenMote. See docs/firmware/contiki-openmote.md.
listeners:
  # The firmware's own destination. While this machine lacks that address, the log says so.
  - url: udp://[::ffff]:40001
    dialect: tinyos
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: ::/0
    profile: contiki-openmote
