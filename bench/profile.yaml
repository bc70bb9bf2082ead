# The record of meter-load.c, calibrated as contiki-telosb calibrates the same two sensors.
enterprise: 32473
elements:
  - {id: 1, name: number, type: unsigned32, semantics: identifier, description: The message's number}
  - id: 2
    name: temperature
    type: unsigned16
    description: Temperature, in 0.01 K above -39.7 Cel
    range: [0, 16383]
    unit: Cel
    scale: 0.01
    offset: -39.7
    decimals: 2
  - id: 3
    name: humidity
    type: unsigned16
    description: Relative humidity, in counts of a 12-bit converter
    range: [0, 4095]
    unit: "%RH"
    formula: -2.0468 + 0.0367 * x - 1.5955e-6 * x ^ 2
    decimals: 2
