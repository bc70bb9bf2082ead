"""Simulated meters, for `simulate`, `demo` and the benchmark."""
