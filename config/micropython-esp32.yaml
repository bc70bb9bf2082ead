# ESP32 boards with TinyIPFIX-for-ESP32, through an XBee. See docs/firmware/micropython-esp32.md.
listeners:
  - url: serial:///dev/ttyUSB0?baud=9600
    dialect: micropython
outputs:
  - name: console
    url: "stdout:"
meters:
  - match: /dev/ttyUSB0         # the same path as above
    profile: micropython-esp32
    split_by: nodeId            # each board on the line is a meter of its own
