"""From a YAML workflow to a checked plan, to partitions, to a store."""
