"""The tables that every study has."""

from typing import Any

from attrs import frozen

from backoff_fw._study.schema import option


@frozen
class Settings:
    """The keys of `[study]` that every kind has. A method adds its own in a subclass."""

    kind: str = option("backoff", doc="The question: backoff, min_time or stability.")
    method: str | None = option(None, doc="The method, where the kind has several.")
    time_limit: float | None = option(None, above=0, doc="Seconds before the best so far is given.")
    seed: int = option(0, at_least=0, at_most=2**31 - 1, doc="Seed of every random choice.")


@frozen
class BackoffSettings(Settings):
    """The keys of `[study]` for a back-off."""

    horizon: float | None = option(
        None, above=0, at_most=1e15, doc="How long a response lasts, in the model's time unit."
    )
    transients: bool = option(True, doc="False holds the limits in steady states alone.")
    beyond_horizon: bool = option(
        True, doc="Follow each response past the horizon until it settles. False ends it there."
    )
    flexibility: bool = option(False, doc="Also find the flexibility index, which may be above 1.")
    prove: bool = option(False, doc="Prove that the point is safe, or say why that cannot be done.")
    hours_per_year: float | None = option(
        None,
        above=0,
        at_most=8784,
        doc="The hours of running in a year. With `objective.unit`, it gives costs by the year.",
    )
    confidence: float | None = option(
        None,
        at_least=0.5,
        at_most=1,
        doc="Under random disturbances: the share of the time for which each limit must hold.",
    )


@frozen
class TopLevel:
    """The keys at the top of a study file."""

    format: int = option(1, at_least=1, doc="The version of the file format.")
    title: str = option("", doc="Shown above every summary and report.")
    study: dict[str, Any] = option({}, doc="The question, and how it is to be answered.")
    model: dict[str, Any] = option(doc="The [model] table describes the plant.")
    controller: dict[str, Any] = option({}, doc="The predictive controller and its tuning.")
    plugins: dict[str, Any] = option({}, doc="Parts to use in place of the method's own.")
    variants: dict[str, dict[str, Any]] = option({}, doc="Named sets of changes, for a sweep.")
    solvers: dict[str, Any] = option({}, doc="The solver for each class of problem.")
