"""miniSEED and full SEED."""
