"""IPFIX (RFC 7011), and its values as text (RFC 7373)."""
