"""Events: chirps that follow a reflector across the traces of a line or a cube."""
