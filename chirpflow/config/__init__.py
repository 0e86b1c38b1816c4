"""From YAML to a checked plan: keys, overrides, sweeps and the schema."""
