"""From what a reader found in a file to `signal` along `time`, whatever the format. Begin at `signals`."""
