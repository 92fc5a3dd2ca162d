"""Sweeps: one study run for many values and variants, and the answers ranked."""

from backoff_fw._sweeping.description import cases_csv, charts, summarize
from backoff_fw._sweeping.running import sweep

__all__ = ["cases_csv", "charts", "summarize", "sweep"]
