"""Traffic from files, for `decode` and `replay`."""
