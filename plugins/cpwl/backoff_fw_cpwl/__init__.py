"""The cpwl plugin."""

BACKOFF_FW_API = 1
