# TelosB motes under Contiki. tinyos-iris gives the same numbers other meanings.
enterprise: 0xF0AA00AA
elements:
  - id: 0xA0
    name: temperature
    type: unsigned16
    description: Temperature, in 0.01 K above -39.7 Cel
    unit: Cel
    scale: 0.01
    offset: -39.7
    decimals: 2
  - id: 0xA1
    name: humidity
    type: unsigned16
    description: Relative humidity, in sensor counts
    unit: "%RH"
    formula: -2.0468 + 0.0367 * x - 1.5955e-6 * x ^ 2
    decimals: 2
  - {id: 0xA2, name: photosyntheticLight, type: unsigned16, description: "Light sensor, uncalibrated"}
  - {id: 0xA3, name: totalLight, type: unsigned16, description: "Light sensor, uncalibrated"}
  - {id: 0xA4, name: battery, type: unsigned16, description: Battery voltage in mV, unit: V, scale: 0.001}
  - {id: 0xA5, name: uptime, type: unsigned32, description: Time since boot, unit: s}
  - {id: 0xA6, name: nodeId, type: unsigned16, semantics: identifier, description: The mote's number}
  - {id: 0xA7, name: pullFlag, type: unsigned8, semantics: flags, description: The pull flag}
