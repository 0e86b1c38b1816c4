"""Reading a result back: selections, tables and reconstructions."""
