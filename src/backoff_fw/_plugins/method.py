"""A method: a named choice of parts that answers one kind of study."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

from attrs import field, frozen

from backoff_fw._component import Component
from backoff_fw._errors import SimulationError, SolverError, TimeLimitError
from backoff_fw._study import settings
from backoff_fw._summary import Chart, Summary

if TYPE_CHECKING:
    from backoff_fw._plugins.context import Context

Status: TypeAlias = Literal["solved", "infeasible", "limit", "failed"]

MODEL_FEATURES = (
    *("decisions", "objective", "disturbances", "constraints"),
    *("inputs", "measurements", "gain_errors", "delays"),
    *("recourse", "worst_objective", "flexibility", "noise"),
)


@frozen
class Answer:
    """How a run ended, why if it is not solved, and the result's keys for this kind of study.

    Arrays in `values` become lists, and NaN or infinity becomes null. The key `trajectories`,
    if given, is a list of `{name, time, series: {label: values}}`.
    """

    status: Status
    values: Mapping[str, Any] = field(factory=dict)
    message: str = ""


def answer_of(work: Callable[[], Answer]) -> Answer:
    """That of the work, or one that says what stopped it."""
    try:
        return work()
    except TimeLimitError as error:
        return Answer("limit", message=str(error))
    except SimulationError as error:
        return Answer("failed", message=f"The plant could not be simulated: {error}.")
    except SolverError as error:
        return Answer("failed", message=str(error))


class Method(Component):
    """Answers studies of one `kind`.

    `Settings` holds the keys of `[study]`, `controllers` a class for each `kind` of
    `[controller]`, and `parts` the default name for each role of `[plugins]`.
    """

    kind: ClassVar[str]
    is_default: ClassVar[bool] = False
    Settings: ClassVar[type[settings.Settings]] = settings.Settings
    controllers: ClassVar[Mapping[str, type[Any]]] = {}
    parts: ClassVar[Mapping[str, str]] = {}
    features_used: ClassVar[frozenset[str] | None] = None
    """What it takes from a model, and the classes of problem that it poses. A study is warned of
    the rest. A subclass that brings code or controllers of its own does not inherit this."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def check(self) -> None:
        """Raise `StudyError` if the model and the settings do not suit. Solve nothing."""

    @abstractmethod
    def run(self) -> Answer:
        """Answer the study."""

    @classmethod
    @abstractmethod
    def summarize(cls, result: Mapping[str, Any]) -> Summary:
        """Put a result into words. It may be a saved one, of any status, with keys missing."""

    @classmethod
    def charts(cls, result: Mapping[str, Any]) -> Sequence[Chart]:
        """The figures of a result's report."""
        return ()
