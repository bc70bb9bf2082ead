# ESP32 boards under MicroPython.
enterprise: 0xABCDABCD
elements:
  - {id: 1, name: nodeId, type: unsigned16, semantics: identifier, description: The board's number}
  - {id: 2, name: temperature, type: float32, description: Temperature in Cel, unit: Cel}
  - {id: 3, name: timestamp, type: string, description: "The board's clock, as YYYY-MM-DD-hh-mm-ss"}
