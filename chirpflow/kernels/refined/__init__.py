"""The `refined` method: the paper's chirps and hierarchy, run on the whole residual, phase included."""
