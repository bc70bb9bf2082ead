# IRIS motes under TinyOS. contiki-telosb gives the same numbers other meanings.
enterprise: 0xF0AA00AA
elements:
  - id: 0xA0
    name: temperature
    type: unsigned16
    description: Thermistor, in counts of a 10-bit converter
    range: [1, 1022]
    unit: Cel
    formula: >-
      1 / (0.00130705 + 0.000214381 * ln(10000 * (1023 - x) / x)
      + 9.3e-8 * ln(10000 * (1023 - x) / x) ^ 3) - 273.15
    decimals: 2
  - {id: 0xA1, name: sound, type: unsigned16, description: "Microphone, uncalibrated"}
  # The lengths of these two are not known; a shorter field is a reduced-size encoding.
  - {id: 0xA2, name: light, type: unsigned32, description: "Light sensor, uncalibrated"}
  - {id: 0xA3, name: pressure, type: unsigned32, description: "Pressure sensor, uncalibrated"}
  - id: 0xA4
    name: nodeTime
    type: unsigned32
    description: The mote's clock, in 1/1024 s
    unit: s
    formula: x / 1024
    decimals: 3
  - {id: 0xA5, name: nodeId, type: unsigned16, semantics: identifier, description: The mote's number}
