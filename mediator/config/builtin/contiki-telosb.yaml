# TelosB motes under Contiki. tinyos-iris gives the same numbers other meanings.
# The SHT11's driver returns -1 when it fails, which is sent as 65535 and lies outside the ranges.
enterprise: 0xF0AA00AA
elements:
  - id: 0xA0
    name: temperature
    type: unsigned16
    description: Temperature, in 0.01 K above -39.7 Cel
    range: [0, 16383]
    unit: Cel
    scale: 0.01
    offset: -39.7
    decimals: 2
  - id: 0xA1
    name: humidity
    type: unsigned16
    description: Relative humidity, in counts of a 12-bit converter
    range: [0, 4095]
    unit: "%RH"
    formula: -2.0468 + 0.0367 * x - 1.5955e-6 * x ^ 2
    decimals: 2
  - {id: 0xA2, name: photosyntheticLight, type: unsigned16, range: [0, 4095], description: "Light sensor, uncalibrated"}
  - {id: 0xA3, name: totalLight, type: unsigned16, range: [0, 4095], description: "Light sensor, uncalibrated"}
  - id: 0xA4
    name: battery
    type: unsigned16
    description: Half the supply voltage, in counts of a 12-bit converter with a 2.5 V reference
    range: [0, 4095]
    unit: V
    formula: 5 * x / 4096
    decimals: 3
  - {id: 0xA5, name: uptime, type: unsigned32, description: Time since boot, unit: s}
  - {id: 0xA6, name: nodeId, type: unsigned16, semantics: identifier, description: The mote's number}
  - {id: 0xA7, name: pullFlag, type: unsigned8, semantics: flags, description: The pull flag}
