"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import os
import secrets
from pathlib import Path

from backoff_fw._errors import Mistake, StudyError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def file_error(path: Path | str, message: str) -> StudyError:
    """A mistake that concerns a whole file."""
    return StudyError(Mistake("", message, str(path)))


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    try:
        with path.open("rb") as stream:
            content = stream.read(max_bytes + 1)
    except OSError as error:
        raise file_error(path, f"cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > max_bytes:
        raise file_error(path, f"is larger than the limit of {max_bytes / 1e6:g} MB.")
    try:
        text = _decode(content)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise file_error(path, "is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # Without a mark, UTF-16 shows by the zero byte beside each Latin letter.
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def write_whole(path: Path | str, content: str | bytes) -> None:
    """Write through a temporary file, so that a stop never leaves half of one."""
    path = Path(path)
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"
    try:
        try:
            with draft.open("xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                os.fsync(stream.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise file_error(path, f"cannot be written ({error.strerror}). Check the path.") from None
