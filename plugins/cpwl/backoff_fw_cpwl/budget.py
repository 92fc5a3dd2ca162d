"""The work that a run may do on its fits. It is counted, so every machine stops at one place."""

from __future__ import annotations

from attrs import frozen

from backoff_fw.api import BackoffSettings, Context, TimeLimitError, option
from backoff_fw_cpwl.canonical_form import NestedForm
from backoff_fw_cpwl.model import PiecewiseLinearModel

# One unit of work sets up the equations of a sector. These take about so many times as long.
BLOCK_OF_STEPS, LP = 3, 15
_WORK = "work"


@frozen(kw_only=True)
class CpwlSettings(BackoffSettings):
    work_limit: int = option(
        200_000,
        at_least=1,
        doc="The work at which the method cpwl stops. By default, half a minute on a small plant.",
    )


def is_spent(context: Context) -> bool:
    """Only the method `cpwl` has a budget, since only it has the key that raises one."""
    settings = context.settings
    return isinstance(settings, CpwlSettings) and context.counts[_WORK] > settings.work_limit


def spend(context: Context, form: NestedForm, work: int) -> None:
    """Count some work, and the sectors that a form has set up since the last call."""
    context.counts[_WORK] += work + form.sectors_set_up
    form.sectors_set_up = 0
    context.check_time()
    if is_spent(context):
        raise TimeLimitError(_why_stopped(context))


def _why_stopped(context: Context) -> str:
    model, cause = context.model, ""
    if isinstance(model, PiecewiseLinearModel) and model.poorest:
        cause = f" The last fit has {model.form.terms} terms, and is poorest in {model.poorest}."
    return (
        f'The work on the fits reached its limit.{cause} Use method = "direct", which needs no '
        f"fit, or raise study.work_limit from {context.settings_as(CpwlSettings).work_limit}."
    )
