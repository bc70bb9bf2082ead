# OpenMote boards under Contiki.
# The ranges are what the SHT21's driver can return. Its -1 for a failure lies inside them.
enterprise: 0x12345678
elements:
  - id: 0xB0
    name: temperature
    type: signed16
    description: Temperature in 0.01 Cel
    range: [-4685, 12885]
    failure: -1
    unit: Cel
    scale: 0.01
  - id: 0xB1
    name: humidity
    type: signed16
    description: Relative humidity in 0.01 %
    range: [-600, 10000]
    failure: -1
    unit: "%RH"
    scale: 0.01
  - id: 0xB2
    name: light
    type: unsigned16
    description: Not light. The firmware leaves the humidity here, with its octets swapped
    reading: false
  - {id: 0xB3, name: uptime, type: unsigned32, description: Time since boot, unit: s}
  - {id: 0xB4, name: nodeId, type: unsigned16, semantics: identifier, description: The mote's number}
  - {id: 0xB5, name: pullFlag, type: unsigned8, semantics: flags, description: The pull flag}
