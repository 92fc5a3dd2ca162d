"""Commands for sweeps."""

import typer

commands = typer.Typer()
