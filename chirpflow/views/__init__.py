"""A result as people see it and other tools take it: pictures, a report, tables and recordings."""
