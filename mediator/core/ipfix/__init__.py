"""IPFIX coming in: from any exporter, or from gateways to their head end."""
