"""Comparisons: studies run with several solvers and methods, and where they disagree."""

from backoff_fw._comparing.description import charts, runs_csv, summarize
from backoff_fw._comparing.running import compare

__all__ = ["charts", "compare", "runs_csv", "summarize"]
