"""Commands for plugins."""

import typer

commands = typer.Typer()
