"""Traceability and drift on the command line."""

import typer

commands = typer.Typer()
