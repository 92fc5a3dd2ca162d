"""Reading text as people save it, and writing files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from backoff_fw._encodings import encoding_of
from backoff_fw._errors import Mistake, StudyError


def file_error(path: Path | str, message: str) -> StudyError:
    """A mistake that concerns a whole file."""
    return StudyError(Mistake("", message, str(path)))


@contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as stream:
            yield stream
    except OSError as error:
        raise file_error(path, f"cannot be read ({error.strerror}). Check the path.") from None


def check_size(path: Path, max_bytes: int, advice: str) -> int:
    """Its size in bytes, unless that is too large."""
    with reading(path) as stream:
        size = stream.seek(0, os.SEEK_END)
    if size > max_bytes:
        raise _too_large(path, max_bytes, advice)
    return size


def _too_large(path: Path, max_bytes: int, advice: str = "") -> StudyError:
    return file_error(path, f"is larger than the limit of {max_bytes / 1e6:g} MB. {advice}".strip())


def read_text(path: Path, max_bytes: int) -> tuple[str, str]:
    """The text of a file, with plain line ends, and its encoding."""
    with reading(path) as stream:
        content = stream.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise _too_large(path, max_bytes)
    try:
        text = content.decode(encoding := encoding_of(content, is_whole=True))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise file_error(
            path, "is not a text file, or has an unknown encoding. Save it as UTF-8 text."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def write_whole(path: Path | str, content: str | bytes) -> None:
    """Write through a temporary file, so that a stop never leaves half of one."""
    data = content.encode() if isinstance(content, str) else content
    with _draft_for(Path(path)) as (draft, target):
        with draft.open("wb") as stream:
            stream.write(data)
            stream.flush()
            if draft != target:
                os.fsync(stream.fileno())
        if draft != target:
            with suppress(OSError):  # A private file stays so.
                shutil.copymode(target, draft)
            draft.replace(target)


def check_writable(path: Path) -> None:
    """By trying, as permissions do not tell of a disk that is read-only."""
    with _draft_for(path):
        pass


@contextmanager
def _draft_for(path: Path) -> Iterator[tuple[Path, Path]]:
    """A new file, and the one that it will replace. A link stays; a device is its own draft."""
    try:
        if path.exists() and not path.is_file():
            yield path, path
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise file_error(path, f"cannot be written ({error.strerror}). Check the path.") from None
