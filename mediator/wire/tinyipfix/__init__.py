"""TinyIPFIX (RFC 8272), in the dialects of real meters."""
