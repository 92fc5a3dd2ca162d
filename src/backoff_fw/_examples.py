"""The example studies that ship with the package."""

from pathlib import Path

from backoff_fw._errors import StudyError, suggest
from backoff_fw._study.study import Study, load_study


def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).with_name("examples").glob("*.toml"))}


def example_path(name: str) -> Path:
    paths = example_paths()
    name = name.removesuffix(".toml")
    if name not in paths:
        raise StudyError.at("", f"There is no example '{name}'. {suggest(name, paths)}")
    return paths[name]


def load_example(name: str) -> Study:
    """One of the studies that `backoff-fw example` lists."""
    return load_study(example_path(name))
