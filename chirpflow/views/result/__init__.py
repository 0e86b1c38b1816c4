"""Reading a result, and the signal that it was fitted to, a few traces at a time."""
