"""What a verdict rests on, in words."""

from __future__ import annotations

from backoff_fw_stability.analysis import Analysis

OUTCOMES = {
    "diverges": "diverges",
    "oscillates": "keeps oscillating",
    "infeasible": "runs into a QP with no solution",
}


def reason(analysis: Analysis) -> str:
    sentences = [_grounds(analysis)]
    if analysis.stopped:
        sentences.append(f"The analysis is not complete: {analysis.stopped}.")
    if share := analysis.infeasible_share:
        sentences.append(
            f"For {100 * share:.3g} % of the starts even the first QP has no solution."
        )
    if analysis.unjudged and analysis.verdict != "unstable":
        sentences.append(
            f"Of the sets met after the first step, {len(analysis.later)} were judged and "
            f"{len(analysis.unjudged)} rarer ones were not."
        )
    return " ".join(sentences)


def _grounds(analysis: Analysis) -> str:
    outcomes = analysis.outcomes
    runs = f"{outcomes['settles']} simulated runs settled"
    if open_runs := outcomes["undecided"]:
        runs += f", and {open_runs} were still moving when they were stopped"
    if analysis.witnesses:
        witness = analysis.witnesses[0]
        plant = (
            "with gain errors within their range" if witness.errors.any() else "with no gain error"
        )
        return (
            f"Simulated with its real QP and {plant}, the loop {OUTCOMES[witness.outcome]} after a "
            "step within the range of the disturbances."
        ) + witness.needs_true_plant * (
            " That comes from the part of the response that the controller's model leaves out."
        )
    if unstable := analysis.unstable_sets:
        radius = max(analysis.modes.of(active).radius for active in unstable)
        return (
            f"The loop is unstable while any of {len(unstable)} sets of limits stays active "
            f"(radius up to {radius:.5g}). That is a warning: no run bears it out. {runs}."
        )
    if fragile := analysis.fragile_sets:
        mu = max(mu.lower for active in fragile if (mu := analysis.modes.of(active).mu))
        return (
            f"Gain errors within their range make the loop unstable while any of {len(fragile)} "
            f"sets of limits stays active (mu up to {mu:.4g}). That is a warning: no run bears it "
            f"out. {runs}."
        )
    if not analysis.sets:
        return "No start with a feasible QP was found, so there is no loop to judge."
    if analysis.verdict == "stable":
        return _certificate(analysis)
    nominal = (
        " Without gain errors, every start is proven to settle." * analysis.is_nominally_proven
    )
    return (
        f"No set of limits that was judged makes the loop unstable. {runs}. That is no proof, "
        f"since switching among stable laws can be unstable, and no certificate was found.{nominal}"
    )


def _certificate(analysis: Analysis) -> str:
    if analysis.certificate == "cells":
        return (
            "Every step within the range of the disturbances was followed, region by region: "
            "the QP stays feasible and the loop settles. Other sequences are not covered."
        )
    if analysis.certificate == "contraction":
        return (
            "No step within the range of the disturbances brings the loop to a limit, whatever the "
            "gain errors, and without limits it is a contraction. Larger steps are not covered."
        )
    errors = ", and all gain errors within their range" * bool(analysis.true.uncertain.any())
    return (
        "One Lyapunov function (a Zames-Falb multiplier) holds for every set of active limits"
        f"{errors}. So the loop settles from any state, after a step of any size."
    )
