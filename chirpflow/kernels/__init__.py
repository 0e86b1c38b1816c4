"""Arrays in, arrays out. Time is in samples and frequency in radians a sample."""
