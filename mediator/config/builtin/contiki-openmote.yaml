# OpenMote boards under Contiki.
enterprise: 0x12345678
elements:
  - {id: 0xB0, name: temperature, type: signed16, description: Temperature in 0.01 Cel, unit: Cel, scale: 0.01}
  - {id: 0xB1, name: humidity, type: unsigned16, description: Relative humidity in 0.01 %, unit: "%RH", scale: 0.01}
  - {id: 0xB2, name: light, type: unsigned16, description: Illuminance in 0.01 lx, unit: lx, scale: 0.01}
  - {id: 0xB3, name: uptime, type: unsigned32, description: Time since boot, unit: s}
  - {id: 0xB4, name: nodeId, type: unsigned16, semantics: identifier, description: The mote's number}
  - {id: 0xB5, name: pullFlag, type: unsigned8, semantics: flags, description: The pull flag}
