"""The benchmark. See docs/reference/performance.md."""
