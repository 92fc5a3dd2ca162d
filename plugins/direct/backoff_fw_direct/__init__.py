"""The direct plugin."""

BACKOFF_FW_API = 1
