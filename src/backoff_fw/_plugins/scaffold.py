"""A new plugin's folder, copied from the template."""

import re
import shutil
from importlib.util import find_spec
from pathlib import Path

from backoff_fw._errors import StudyError
from backoff_fw._files import file_error, write_whole
from backoff_fw._plugins.registry import Registry

_PLACEHOLDER = "template"
_FILES = ("*.toml", "*.md", "src/*/*.py", "src/*/py.typed", "tests/*.py")
_MAX_NAME_LENGTH = 40


def part_name(name: str) -> str:
    """The name in studies. The distribution and the package put `backoff-fw` before it."""
    short = re.sub(r"^backoff[-_]fw[-_]", "", name.lower())
    if len(short) > _MAX_NAME_LENGTH or not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", short):
        raise StudyError.at(
            "NAME",
            f"'{name[:60]}' cannot name a package. Use up to {_MAX_NAME_LENGTH} letters and "
            "digits, a letter first, joined by - or _, such as my_search. The folder to write "
            "it in is a second argument.",
        )
    # `--set` would read these as TOML values.
    if short in ("true", "false", "inf", "nan"):
        raise StudyError.at("NAME", f"'{name}' is a value in a study file. Choose another.")
    return short


def write_plugin(name: str, parent: Path, registry: Registry) -> Path:
    """Write the folder `parent/name`, whole or not at all."""
    short, target = part_name(name), parent / name
    package = f"backoff_fw_{short.replace('-', '_')}"
    if find_spec(package):
        raise StudyError.at("NAME", f"the package {package} is installed. Choose another name.")
    for entry in registry.entries:
        if entry.role == "searcher" and entry.name.casefold() == short:
            message = f"{entry.origin} has a searcher '{short}'. Choose another name."
            raise StudyError.at("NAME", message)
    words = {
        f"backoff_fw_{_PLACEHOLDER}": package,
        f"backoff-fw-{_PLACEHOLDER}": package.replace("_", "-"),
        _PLACEHOLDER: short,
    }

    def renamed(text: str) -> str:
        return re.sub("|".join(words), lambda match: words[match[0]], text)

    source = _template_folder()
    files = {
        renamed(path.relative_to(source).as_posix()): renamed(path.read_text(encoding="utf-8"))
        for pattern in _FILES
        for path in source.glob(pattern)
    }
    _write_folder(target, files)
    return target


def _template_folder() -> Path:
    """In a checkout it lies beside the other plugins; the wheel holds a copy."""
    package = Path(__file__).parents[1]
    for folder in (package / "_template", package.parents[1] / "plugins" / _PLACEHOLDER):
        if (folder / "pyproject.toml").is_file():
            return folder
    raise StudyError.at("", "This installation lacks the plugin template. Reinstall backoff-fw.")


def _write_folder(target: Path, files: dict[str, str]) -> None:
    try:
        target.mkdir()
    except FileExistsError:
        raise file_error(target, "exists and was left as it is. Choose another name.") from None
    except OSError as error:
        raise file_error(target, f"cannot be made ({error.strerror}). Check the path.") from None
    try:
        for name, text in files.items():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            write_whole(target / name, text)
    except BaseException as error:
        shutil.rmtree(target, ignore_errors=True)
        if isinstance(error, OSError):
            raise file_error(target, f"cannot be written ({error.strerror}).") from None
        raise
