"""The stability plugin."""

BACKOFF_FW_API = 1
