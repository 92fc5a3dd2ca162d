"""The keys with which a disturbance names its plant data."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from attrs import fields_dict, frozen

from backoff_fw._study.schema import TableReader, option


@frozen
class DataKeys:
    """A base for a model's table of a disturbance. The core reads it, and fills in the figures."""

    data: str | None = option(
        None, doc="A CSV file or workbook beside the study. It gives the figures that are left out."
    )
    column: str | tuple[str, ...] | None = option(
        None, doc="Its heading or tag in plant data; by default its name. A list for a vector."
    )
    coverage: float | None = option(
        None, above=0, at_most=1, doc="The share of the good readings in the range; by default all."
    )
    sheet: str | None = option(None, doc="By default the workbook's only one with the column.")
    time_column: str | None = option(None, doc="The heading of the times, if they are not found.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = option(
        None, doc="The order of day, month and year, where the dates do not settle it."
    )
    decimal: Literal[".", ","] | None = option(
        None, doc="The decimal mark, where the numbers do not settle it."
    )


def read_data_keys(entry: Mapping[str, Any], reader: TableReader, key: str) -> DataKeys:
    """Those among all the keys of a disturbance."""
    own = {name: value for name, value in entry.items() if name in fields_dict(DataKeys)}
    return reader.read(DataKeys, own, key)


def dotted_data_keys(labels: Iterable[str]) -> set[str]:
    """The dotted keys of these disturbances, or of those that these are elements of."""
    names = {label.partition("[")[0] for label in labels}
    return {f"model.disturbances.{name}.{key}" for name in names for key in fields_dict(DataKeys)}
