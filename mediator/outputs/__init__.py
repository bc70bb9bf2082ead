"""An output is a format (no I/O) joined to a transport (I/O, no format)."""
