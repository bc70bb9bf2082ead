listeners: [{url: "udp://127.0.0.1:4739"}]
outputs: [{name: console, url: "stdout:"}]
profiles:
  probe:
    enterprise: 32473
    elements:
      - {id: 1, name: temperature, type: signed16, unit: Cel, scale: 0.01}
      - {id: 2, name: energy, type: unsigned64, unit: J}
      - {id: 3, name: level, type: float64, unit: m}
      - {id: 4, name: is-open, type: boolean}
      - {id: 5, name: label, type: string}
      - {id: 6, name: long, type: signed32, description: "*/ #error ??/\n\\"}
      - {id: 7, name: ADC, type: unsigned8}
meters:
  - match: 127.0.0.0/8
    profile: probe
    templates:
      256: [temperature]
      257: ["temperature[1]", ADC]
      383: ["energy[6]", "level[4]", is-open, "label[4]", "long[3]", sourceIPv4Address]
