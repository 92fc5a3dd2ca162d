"""The keys of `[study]` for a back-off."""

from attrs import frozen

from backoff_fw._study.schema import option
from backoff_fw._study.settings import Settings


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
