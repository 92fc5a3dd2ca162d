"""The proof that a study asks for, of a point that has passed its verification."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.verification import PASSING_VIOLATION, Verification
from backoff_fw._plugins.context import Context
from backoff_fw._proofs.affine_plant import AffinePlant
from backoff_fw._proofs.affine_proof import AffineProof
from backoff_fw._proofs.fixed_plant import fixed_equations
from backoff_fw._proofs.proof import NoProofError, Proof
from backoff_fw._proofs.steady_proof import SteadyProof
from backoff_fw._study.settings import BackoffSettings

_NEAR_MISS = 1e-4  # Of a limit: a further back-off this small is worth a proof.


def with_proof(
    context: Context, check: Verification, check_under: Callable[[Sequence[Array]], Verification]
) -> tuple[Verification, Array | None]:
    """The check with the verdict of a proof. What that finds is simulated, and may fail it.

    Also by how much to tighten each limit, where the proof has only just missed.
    """
    if not (check.passed and context.settings_as(BackoffSettings).prove):
        return check, None
    try:
        proof = _attempt(context, check)
    except NoProofError as error:
        return unproven(check, str(error)), None
    if proof.scenarios and not (check := check_under(distinct(proof.scenarios))).passed:
        return check, None
    if proof.obstacle:
        return unproven(check, proof.obstacle), None
    names = [constraint.name for constraint in context.model.layout.constraints]
    seen = np.array([case.excess for case in check.worst_cases]) / check.scales
    if (beyond := seen - proof.bounds).max() > PASSING_VIOLATION:
        name = names[beyond.argmax()]
        return unproven(check, f"a simulation passes the bound that was found for {name}."), None
    if not (highest := proof.bounds.max()) <= PASSING_VIOLATION:
        reason = (
            f"the best bound lets {names[proof.bounds.argmax()]} be passed by {highest:.2g} of its "
            "size, though no disturbance was found that breaks it."
        )
        shortfall = proof.bounds * (proof.bounds > PASSING_VIOLATION) * check.scales
        return unproven(check, reason), shortfall if highest <= _NEAR_MISS else None
    words = (
        f"Proven: no limit is passed by more than {PASSING_VIOLATION:g} of its size, "
        f"{proof.scope}. {proof.grounds}"
    )
    return evolve(check, details={**check.details, "proven": True, "proof": words}), None


def unproven(check: Verification, reason: str) -> Verification:
    """With a warning, if the point counts as safe all the same."""
    words = f"Not proven: {reason}"
    return evolve(
        check,
        details={**check.details, "proven": False, "proof": words},
        warnings=[*check.warnings, *[words] * check.passed],
    )


def with_verdict(context: Context, check: Verification | None) -> Verification | None:
    """A study that asks for a proof always hears of it, also where none was tried."""
    if not context.settings_as(BackoffSettings).prove or (check and "proven" in check.details):
        return check
    if check is None:
        context.warn("Not proven: study.prove has no verified point to work on.")
        return None
    return unproven(check, _NO_PROOF if check.passed else "the point is not safe.")


_NO_PROOF = "the method has a check of its own, for which there is no proof."


def _attempt(context: Context, check: Verification) -> Proof:
    model, point = context.model, check.point
    if context._provides("simulator", "sequences") or model.layout.sampled:
        raise NoProofError("there is no proof for a plant under a sampled controller.")
    if model.layout.has_recourse:
        raise NoProofError(
            "with adjustable decisions it would take a setting for each of endlessly many "
            "disturbances. The same design can be proven with those decisions fixed."
        )
    if model.layout.dead_times.any() and context.settings_as(BackoffSettings).transients:
        raise NoProofError("there is no proof for transients with a dead time.")
    checkers = sum("verify_point" in vars(kind) for kind in context._run.method.__mro__)
    if checkers > 1 or point is None or not check.scales.size:
        raise NoProofError(_NO_PROOF)
    scales, equations = check.scales, fixed_equations(model, model.equations, point)
    if plant := AffinePlant.of(context, equations, point):
        return AffineProof(context, plant, scales, PASSING_VIOLATION).run()
    if point.states.size and context.settings_as(BackoffSettings).transients:
        raise NoProofError(
            "the equations, the limits or a worst-case objective are not affine in the states and "
            "disturbances, and there is no proof for nonlinear transients. The steady states "
            "alone can be proven, with study.transients = false."
        )
    if any(path.ending == "oscillating" for path in check.responses.values()):
        raise NoProofError("under some disturbances the plant does not settle.")
    known = [case.disturbance for case in check.worst_cases if case.disturbance.ndim == 1]
    return SteadyProof(context, point, distinct(known), scales, PASSING_VIOLATION).run()
