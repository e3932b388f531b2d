"""Looking after a lab on the command line."""

import typer

commands = typer.Typer()
