"""Files coming in: `import`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from metrology.cli.options import AsJson, LabFolder, open_lab
from metrology.cli.output import print_json, warn

if TYPE_CHECKING:
    from metrology.workflow.importing import Imported

commands = typer.Typer()
imports = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
commands.add_typer(imports, name="import", help="Import assets or certificates.")
exports = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
commands.add_typer(exports, name="export", help="Export records, or a pack for an assessor.")
File = Annotated[Path, typer.Argument(metavar="FILE")]


@imports.command()
def assets(file: File, lab: LabFolder = None, as_json: AsJson = False) -> None:
    """Add or update assets from a table with the columns tag, name and kind."""
    with open_lab(lab) as opened:
        _print_counts(opened.import_assets(file), as_json)


@imports.command()
def certificates(file: File, lab: LabFolder = None, as_json: AsJson = False) -> None:
    """Add external or past certificates."""
    with open_lab(lab) as opened:
        _print_counts(opened.import_certificates(file), as_json)


def _print_counts(imported: "Imported", as_json: bool) -> None:
    warn(imported.warnings)
    if as_json:
        print_json(imported)
    else:
        print(
            f"{imported.added} added, {imported.changed} changed, {imported.unchanged} unchanged."
        )
