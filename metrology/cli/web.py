"""The web app and its accounts on the command line."""

import typer

commands = typer.Typer()
