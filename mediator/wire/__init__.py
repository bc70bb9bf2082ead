"""Codecs: octets or text to values and back. No I/O and no clock."""
