"""Metrics, health and the status page. Read-only: it sees only what the daemon hands it."""
