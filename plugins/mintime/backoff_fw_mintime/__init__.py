"""The mintime plugin."""

BACKOFF_FW_API = 1
