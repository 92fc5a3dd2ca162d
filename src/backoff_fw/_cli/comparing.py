"""Commands for comparing solvers."""

import typer

commands = typer.Typer()
