"""What listeners and outputs share when they dial a server: a login, TLS, and MQTT."""
