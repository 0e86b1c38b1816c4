"""`join`: a channel's consecutive files as one record.

`channels` says which belong together, `starts` when each begins, and `chains` which follow on. `records`
leads through these.
"""
