"""The method of Greenberg and Gosse. Section numbers are those of their paper."""
