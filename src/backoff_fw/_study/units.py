"""Units of time, as people write them."""

# "m" is left out, as it may be a metre, a minute or a month. A month has no fixed length.
_SPELLINGS = {
    1e-3: ("ms", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
    86400.0: ("d", "day"),
    604800.0: ("wk", "week"),
}


def seconds_in(unit: str) -> float | None:
    """None for what is no unit of time that is known."""
    word = unit.strip(" .").casefold()
    spellings = {word, word.removesuffix("s")}
    return next((size for size, words in _SPELLINGS.items() if spellings & {*words}), None)
