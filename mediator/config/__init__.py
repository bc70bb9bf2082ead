"""The configuration file: from YAML, through the schema, to what the daemon runs."""
