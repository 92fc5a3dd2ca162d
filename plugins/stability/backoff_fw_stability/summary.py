"""A stability result in the plant's words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from backoff_fw.api import Note, Summary, Table, show
from backoff_fw_stability.modes import faulty_sets, is_mu_fault
from backoff_fw_stability.reasons import OUTCOMES

_HEADLINES = {
    "stable": "Stable, with a certificate.",
    "no_instability_found": "No instability was found, but stability is not proven.",
    "at_risk": "At risk: the loop can be unstable while certain limits are active.",
    "unstable": "Unstable.",
}
_SETS = (
    "An active set is a combination of limits on which the controller's plan lies, where (k+5) is "
    "five samples ahead. Its radius is the size of the loop's largest pole: below 1 an upset dies "
    "away, at 1 it stays, and above 1 it grows. Mu is the structured singular value: above 1, some "
    "gain errors within their ranges make the loop unstable. It lies between the two figures "
    "given. A witness is a simulation in which the loop fails."
)
_CHANGES = (
    "Each is one change of the controller's tuning. The infeasible share is that of the starts "
    "at which no plan keeps the limits."
)
_WORSE = {"at_risk": 1, "unstable": 2}


def summarize(result: Mapping[str, Any]) -> Summary:
    headline = _HEADLINES.get(result.get("verdict", ""), "There is no verdict.")
    blocks: list[Note | Table] = []
    if witness := result.get("witness"):
        headline = f"Unstable: the loop {OUTCOMES[witness['outcome']]}."
        blocks.append(Note("Witness", tell(witness, result.get("time_unit", ""))))
    elif (share := result.get("infeasible_share")) == 1:
        headline = "At risk: the controller's QP has no solution."
    elif share:
        headline += f" Its QP has no solution for {100 * share:.3g} % of the starts."
    if result.get("reason"):
        blocks.append(Note("What that rests on", result["reason"]))
    sets, later = result.get("active_sets") or [], result.get("later_sets") or []
    if culprits := faulty_sets(sets) or faulty_sets(later):
        blocks.append(Note("Cause", _cause(culprits, is_later=not faulty_sets(sets))))
    if changes := result.get("changes"):
        blocks.append(Note("Remedy", _remedy(changes, bool(faulty_sets(sets)))))
    if sets:
        blocks.append(_table(sets))
    blocks.append(_starts(result))
    if changes:
        rows = [
            (
                words(c["change"]),
                "yes" if c["removes"] else "no",
                _spoken(c),
                show(c["infeasible_share"], 3),
            )
            for c in sorted(changes, key=lambda c: (not c["removes"], _WORSE.get(c["verdict"], 0)))
        ]
        columns = ("change", "removes it", "verdict", "infeasible share")
        blocks.append(Table("Changes tried", columns, rows, brief=3, caption=_CHANGES))
    return Summary(headline, blocks)


def _starts(result: Mapping[str, Any]) -> Table:
    """For a report alone, whose reader has not seen the study."""
    study = ((result.get("provenance") or {}).get("study") or {}).get("study", {})
    start = "any steady value within their limits" if study.get("start") == "steady" else "zero"
    rows = [("steps on the outputs, either way, up to", show(study.get("disturbance")))]
    caption = (
        "A start is one such step, with the inputs before it. At each sample the controller plans "
        "its moves by a quadratic programme (QP), which fails if no plan keeps the limits."
    )
    rows = [*rows, ("inputs before the step", start)] * ("disturbance" in study)
    return Table("The starts that were judged", ("what", "how far"), rows, brief=0, caption=caption)


def limits(active: Sequence[str]) -> str:
    return ", ".join(active) or "no limit"


def tell(witness: Mapping[str, Any], time_unit: str) -> str:
    text = f"A step of {show(witness['disturbance'], 4)}"
    if witness["steady_inputs"]:
        text += f", from steady inputs {show(witness['steady_inputs'], 4)}"
    if any(witness["errors"].values()):
        text += f", with gain errors {show(witness['errors'], 4)}"
    when = "at" if witness["outcome"] == "infeasible" else "as seen up to"
    time = f"{show(witness['time'])} {time_unit}".strip()
    return f"{text}: the loop {OUTCOMES[witness['outcome']]} {when} time {time}."


def words(change: Mapping[str, Any]) -> str:
    """As it is written in `[controller]`."""
    return ", ".join(
        f"{key} = {{ {', '.join(f'{name} = {_toml(v)}' for name, v in value.items())} }}"
        if isinstance(value, Mapping)
        else f"{key} = {_toml(value)}"
        for key, value in change.items()
    )


def _spoken(trial: Mapping[str, Any]) -> str:
    return str(trial["verdict"] or "-").replace("_", " ")


def _toml(value: Any) -> str:
    return str(list(value)) if isinstance(value, list | tuple) else show(value)


def _cause(culprits: Sequence[Mapping[str, Any]], *, is_later: bool) -> str:
    """Sides do not change a law, so they are left out."""
    groups = [[name.rpartition(" ")[0] for name in entry["active"]] for entry in culprits]
    fault = "is unstable for some gain errors" if is_mu_fault(culprits) else "is unstable"
    smallest = min(groups, key=len)
    if not smallest:
        return f"The loop {fault} even while no limit is active."
    text = f"The loop {fault} while {limits(smallest)} "
    text += "is held on its limit" if len(smallest) == 1 else "are held on their limits together"
    text += ", which happens only after the first step." if is_later else "."
    if len({*map(tuple, groups)}) > 1:
        counts = Counter(name for group in groups for name in group)
        if common := [name for name, count in counts.items() if count == len(groups)]:
            return f"{text} All {len(groups)} such sets hold {limits(common)}."
        name, count = counts.most_common(1)[0]
        return f"{text} Of {len(groups)} such sets, {count} hold {name}."
    return text


def _remedy(changes: Sequence[Mapping[str, Any]], has_sets: bool) -> str:
    working = [trial for trial in changes if trial["removes"]]
    if not working:
        return f"None of the {len(changes)} changes of tuning that were tried removes it."
    best = min(working, key=lambda trial: _WORSE.get(trial["verdict"], 0))
    what = "those sets" if has_sets else "it"
    text = (
        f"Set {words(best['change'])}. It is the smallest change tried that removes {what} "
        f"and gives the verdict '{_spoken(best)}'."
    )
    if (smaller := working[0]) is not best:
        text += f" {words(smaller['change'])} removes them too, but is {_spoken(smaller)}."
    return text


def _table(sets: Sequence[Mapping[str, Any]]) -> Table:
    """The loop without limits, then the worst."""
    kinds = Counter(entry.get("kind") for entry in sets)
    counts = ", ".join(f"{kinds[k]} {k}" for k in ("stable", "marginal", "unstable") if kinds[k])
    ordered = sorted(
        sets,
        key=lambda e: (
            bool(e["active"]),
            e.get("kind") != "unstable",
            -round(e.get("mu") or 0, 6),
            -round(e.get("radius") or 0, 6),
        ),
    )
    rows = [
        (
            limits(entry["active"]),
            *(show(entry.get(key), 4) for key in ("radius", "mu", "mu_upper")),
            entry["witness"]["outcome"] if entry.get("witness") else "-",
        )
        for entry in ordered
    ]
    columns = ("active limits", "radius", "mu", "mu at most", "witness")
    title = f"Active sets at the first step: {len(sets)}" + f" ({counts})" * bool(counts)
    return Table(title, columns, rows, brief=4, caption=_SETS)
