"""The mpc plugin."""

BACKOFF_FW_API = 1
