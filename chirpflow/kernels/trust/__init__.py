"""How far fitted chirps can be trusted: their standard errors, and whether they would be found again."""
