"""Many files as one input. In turn: `listing` finds them, `files` opens each, and `stacking` piles them up.

`dataset` leads through these, for a lone file too.
"""
