"""The figures that `plot` draws, and `report` too."""
