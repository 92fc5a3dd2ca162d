"""What an import tells its caller: there is no result yet to hold a warning."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

from backoff_fw._errors import StudyError


def warn(key: str, message: str) -> None:
    """A `UserWarning` that points at the caller's own line."""
    ours = takewhile(
        lambda call: call.frame.f_globals.get("__package__") == __package__, inspect.stack(0)
    )
    warnings.warn(f"{key}: {message}", stacklevel=1 + len(list(ours)))


@contextmanager
def refusing(key: str, cause: str = "cannot be read", advice: str = "Mend it.") -> Iterator[None]:
    """Whatever the other library or a user's rule raises becomes a refusal of one component."""
    try:
        yield
    except StudyError:
        raise
    except Exception as error:
        words = " ".join(str(error).split())
        message = f"{cause} ({type(error).__name__}: {words:.200}). {advice}"
        raise StudyError.at(key, message) from None
