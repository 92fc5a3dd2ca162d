"""Commands for reports."""

import typer

commands = typer.Typer()
