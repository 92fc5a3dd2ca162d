"""Other libraries' names as the names of a study."""

import re
from collections.abc import Container


def cleaned(label: str) -> str:
    """Letters, digits and `_`. A superscript counts as a digit to `re`, but is read as a power."""
    name = re.sub(r"\W+", "_", "".join(c if f"_{c}".isidentifier() else " " for c in label))
    return f"_{name}" if name[:1].isdigit() else name


def unused(name: str, taken: Container[str]) -> str:
    """The name, with a number after it if it is taken."""
    found, number = name, 1
    while found in taken:
        found = f"{name}_{(number := number + 1)}"
    return found
