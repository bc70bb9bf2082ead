"""An output is a format (session state, no I/O) joined to a transport (I/O, no format)."""
