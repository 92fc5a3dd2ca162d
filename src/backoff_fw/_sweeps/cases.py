"""The cases of a sweep: each variant, with each combination of the varied values."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from backoff_fw._errors import Mistake, StudyError, suggest
from backoff_fw._plugins.preparation import prepare
from backoff_fw._plugins.registry import Registry
from backoff_fw._report.sweep import key_labels, value_text
from backoff_fw._run import check
from backoff_fw._study.study import Study, dotted_items, located, parse_value

MOST_CASES = 10_000  # All their results are held in one file.
_SHARED_MISTAKE_TRIES = 50  # A mistake that so many random cases share is the study's own.
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


@frozen(eq=False)
class Case:
    """One run: a study as changed by a `variant` and then by `values`."""

    name: str
    variant: str | None
    values: Mapping[str, Any]
    study: Study


def parse_variations(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Values by dotted key, from texts of the form KEY=a,b,c."""
    vary = {}
    for text in texts:
        key, equals, listed = (part.strip() for part in text.partition("="))
        pieces = _split(listed)
        if not equals or not key or not all(pieces):
            raise StudyError.at(text, "needs the form KEY=a,b,c, as in study.horizon=50,100.")
        if key in vary:
            raise StudyError.at(key, "is varied twice. Give all its values to one --vary.")
        vary[key] = [parse_value(piece, key) for piece in pieces]
    return vary


def _split(text: str) -> list[str]:
    """At the commas that are outside all brackets and quotes."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def list_cases(
    study: Study, vary: Mapping[str, Iterable[Any]], chosen: Sequence[str] | None
) -> list[Case]:
    """All the cases, in the order given: by variant, and with the last key changing fastest."""
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise StudyError.at("vary", 'needs values by dotted key: {"study.horizon": [50, 100]}.')
    choices = {key: _distinct(key, values) for key, values in vary.items()}
    variants = _chosen_variants(study, chosen)
    if not choices and not variants:
        raise StudyError.at(
            "", "There is nothing to sweep. Give --vary KEY=a,b,c, or add [variants.NAME] tables."
        )
    count = max(len(variants), 1) * math.prod(map(len, choices.values()))
    if count > MOST_CASES:
        raise StudyError.at(
            "", f"The sweep has {count} cases, past the limit of {MOST_CASES}. Vary fewer values."
        )
    starts: dict[str | None, Study] = {} if variants else {None: _without_variants(study)}
    for name, changes in variants.items():
        with located(study):
            _refuse_overlap(name, changes, choices)
        starts[name] = _without_variants(study).with_values(changes)
    labels = key_labels(list(choices))
    cases = []
    for (variant, start), *picked in itertools.product(starts.items(), *choices.values()):
        values = dict(zip(choices, picked, strict=True))
        words = [f"{labels[key]} = {value_text(value)}" for key, value in values.items()]
        name = ", ".join(words if variant is None else [variant, *words])
        cases.append(Case(name, variant, values, start.with_values(values)))
    return cases


def check_cases(cases: Sequence[Case], registry: Registry) -> str:
    """The cases' kind of study. A sweep is refused if they differ in it, or all have mistakes."""
    tables = (case.study.tables.get("study", {}) for case in cases)
    kinds = {
        str(t.get("kind", "backoff")).strip().casefold() for t in tables if isinstance(t, dict)
    }
    if len(kinds) > 1:
        raise StudyError.at("study.kind", "differs between the cases. Sweep each kind on its own.")
    # In random order, as a grid's bad cases lie together.
    shuffled = np.random.default_rng(0).permutation(len(cases) - 1) + 1
    first: tuple[Mistake, ...] = ()
    shared: list[Mistake] = []
    for tried, index in enumerate((0, *shuffled)):
        try:
            prepare(cases[index].study, registry)
        except StudyError as error:
            first = first or error.mistakes
            shared = [m for m in (shared if tried else first) if m in error.mistakes]
        else:
            return kinds.pop()
        if shared and tried >= _SHARED_MISTAKE_TRIES:
            break
    raise StudyError(*shared or first)


def check_variants(study: Study, registry: Registry, known: Sequence[str] = ()) -> list[str]:
    """Raise `StudyError` with the mistakes of each variant, in a study that has none itself.

    Returns their warnings, other than the study's own, which are `known`.
    """
    mistakes: list[Mistake] = []
    warnings = []
    for name, changes in _chosen_variants(study, None).items():
        try:
            found = check(_without_variants(study).with_values(changes), registry=registry)
            warnings += [f"variants.{name}: {w}" for w in found.warnings if w not in known]
        except StudyError as error:
            mistakes += [Mistake(f"variants.{name}.{m.key}", m.message) for m in error.mistakes]
    if mistakes:
        with located(study):
            raise StudyError(*mistakes)
    return warnings


def _distinct(key: str, values: Iterable[Any]) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str | Mapping):
        raise StudyError.at(key, "needs a list of values to try, such as [1, 2, 3].")
    distinct: dict[str, Any] = {}
    for value in itertools.islice(values, MOST_CASES + 1):
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        distinct.setdefault(repr(value), value)
    if not distinct:
        raise StudyError.at(key, "has no values to try. Give at least one.")
    return list(distinct.values())


def _chosen_variants(study: Study, chosen: Sequence[str] | None) -> dict[str, dict[str, Any]]:
    """The changes of each variant, by dotted key."""
    known = study.tables.get("variants", {})
    with located(study):
        if not isinstance(known, Mapping) or not all(isinstance(v, dict) for v in known.values()):
            raise StudyError.at("variants", "must hold only tables. Start each: [variants.NAME].")
        names = known if chosen is None else [chosen] if isinstance(chosen, str) else chosen
        for name in names:
            if name not in known:
                raise StudyError.at("variants", f"has no '{name}'. {suggest(name, known)}")
    return {name: dict(dotted_items(known[name])) for name in names}


def _refuse_overlap(variant: str, changes: Iterable[str], varied: Iterable[str]) -> None:
    for changed, key in itertools.product(changes, varied):
        if f"{changed}.".startswith(f"{key}."):
            raise StudyError.at(
                f"variants.{variant}.{changed}",
                f"would be overwritten by the varied {key}. Vary another key, or choose variants "
                "with --variant NAME (none: --set 'variants={}').",
            )


def _without_variants(study: Study) -> Study:
    return evolve(study, tables={k: v for k, v in study.tables.items() if k != "variants"})
