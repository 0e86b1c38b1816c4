"""What a set of signals is, for readers, steps, the engine and the views alike."""
