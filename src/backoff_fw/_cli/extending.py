"""Commands for plugins."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from backoff_fw._cli.arguments import AsJson
from backoff_fw._cli.process import working

commands = typer.Typer()


@commands.command()
def plugins(
    name: Annotated[
        str | None, typer.Argument(help="Explain this one, with all its options.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the methods, parts and solvers, and whether each can run."""
    from backoff_fw._cli.terminal import print_summary
    from backoff_fw._plugins.listing import list_plugins, summarize_all, summarize_one
    from backoff_fw._plugins.registry import Registry

    with working():
        listing = list_plugins(Registry(), name)
    if as_json:
        typer.echo(json.dumps(listing, indent=2, allow_nan=False))
    elif name is None:
        print_summary("", summarize_all(listing))
    else:
        for place, part in enumerate(listing["parts"]):
            if place:
                typer.echo()
            print_summary("", summarize_one(part))


@commands.command()
def new_plugin(
    name: Annotated[str, typer.Argument(help="The name of its folder, and of its part.")],
    to: Annotated[Path, typer.Argument(help="The folder to write it in.")] = Path(),
) -> None:
    """Write a plugin to start from: a distribution with a searcher, its test and a study."""
    from backoff_fw._plugins.registry import Registry
    from backoff_fw._plugins.scaffold import part_name, write_plugin

    with working():
        folder = write_plugin(name, to, Registry())
    # pip takes a bare word for the name of a published package.
    place = shlex.quote(str(folder) if folder.is_absolute() else f"./{folder}")
    typer.echo(
        f"Wrote {folder}, with the searcher '{part_name(name)}'. Install it and try it:\n"
        f"  pip install -e {place}\n"
        f"  backoff-fw run {shlex.quote(str(folder / 'study.toml'))}"
    )
