# netflow_contiki. Its counts are IANA's octetDeltaCount and packetDeltaCount.
enterprise: 20763
elements:
  - {id: 2, name: sourceNodeId, type: unsigned16, semantics: identifier, description: The number of the mote that sent the flow}
  - {id: 3, name: destinationNodeId, type: unsigned16, semantics: identifier, description: The last 16 bits of the flow's destination address}
