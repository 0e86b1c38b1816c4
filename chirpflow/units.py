"""The units of time, which readers and steps must agree on."""

SECONDS = {
    spelling: seconds
    for seconds, symbols, words in (
        (1e-15, "fs", "femtosecond"),
        (1e-12, "ps", "picosecond psec"),
        (1e-9, "ns", "nanosecond nanosec nsec"),
        (1e-6, "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s", "microsecond microsec usec"),
        (1e-3, "ms", "millisecond millisec msec"),
        (1.0, "s", "second sec"),
        (60.0, "", "minute min"),
        (3600.0, "h", "hour hr"),
        (86400.0, "d", "day"),
        (604800.0, "", "week"),
    )
    for spelling in (*symbols.split(), *words.split(), *(word + "s" for word in words.split()))
}
# The megasecond and the petasecond, which must not pass for "ms" and "ps".
_OTHER_SYMBOLS = ("Ms", "Ps")


def unit_name(units: str) -> str:
    """The unit without its epoch: "days" of "days since 2000-01-01"."""
    return units.partition(" since ")[0].strip()


def seconds_per(units: str) -> float | None:
    """The seconds in a unit, if it is one of time. Case is ignored, since many headers are in capitals.

    >>> seconds_per("MS"), seconds_per("days since 2000-01-01"), seconds_per("m")
    (0.001, 86400.0, None)
    """
    name = unit_name(units)
    return None if name in _OTHER_SYMBOLS else SECONDS.get(name.lower())
