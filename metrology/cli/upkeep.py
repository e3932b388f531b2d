"""Looking after a lab on the command line."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from metrology.cli.options import AsJson, LabFolder, open_lab
from metrology.cli.output import print_json, warn

if TYPE_CHECKING:
    from metrology.certificates.signing import KeyDescription

commands = typer.Typer()
key_commands = typer.Typer(no_args_is_help=True, help="Show or replace the signing key.")
commands.add_typer(key_commands, name="key")

BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup, a ZIP file.")]
DatabaseUrl = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="An empty PostgreSQL database; else METROLOGY_DATABASE_URL, else SQLite.",
    ),
]


@commands.command()
def backup(
    file: BackupFile,
    no_keys: Annotated[bool, typer.Option("--no-keys", help="Leave private keys out.")] = False,
    lab: LabFolder = None,
    as_json: AsJson = False,
) -> None:
    """Save the whole lab in one file. Others can go on working."""
    with open_lab(lab) as opened:
        saved = opened.backup(file, keys=not no_keys)
    warn(saved.warnings)
    if as_json:
        print_json(saved)
    else:
        print(f"Wrote {saved.file} ({saved.size / 1e6:,.1f} MB).")
        if saved.private_keys:
            print("It holds the lab's keys: whoever can read it can sign as the lab.")
    for problem in saved.problems:
        typer.echo(f"problem: {problem}, so it is not in the backup", err=True)
    raise typer.Exit(1 if saved.problems else 0)


@commands.command()
def restore(
    file: BackupFile,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    database_url: DatabaseUrl = None,
    files_from: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For a backup made before a migration: its lab."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Make a lab from a backup, on SQLite or PostgreSQL."""
    from metrology.lab import Lab
    from metrology.records.restore import open_backup

    with Lab.restore(file, folder, database_url=database_url, files_from=files_from) as lab:
        if as_json:
            print_json({"lab": lab.folder, "name": lab.name})
        else:
            print(f"Restored {lab.name} in {lab.folder}.\nCheck it: metrology audit --lab {folder}")
    with open_backup(file) as saved:
        lost = saved.manifest.lost
    warn(f"The stored file {each} was lost before this backup was made." for each in lost)


@key_commands.command("show")
def show_key(lab: LabFolder = None, as_json: AsJson = False) -> None:
    """Open the signing key, and give its fingerprint."""
    with open_lab(lab) as opened:
        _print_key(opened.key(), opened.folder, as_json)


@key_commands.command("replace")
def replace_key(
    reason: Annotated[str, typer.Option(help="Why; it goes in the journal.")],
    lab: LabFolder = None,
    as_json: AsJson = False,
) -> None:
    """Make a new self-signed key. Older certificates still verify."""
    with open_lab(lab) as opened:
        _print_key(opened.replace_key(reason=reason), opened.folder, as_json)


def _print_key(key: "KeyDescription", folder: Path, as_json: bool) -> None:
    public = folder / "keys" / "lab.pem"
    if as_json:
        print_json(vars(key) | {"public_certificate": public})
        return
    print(f"Key      {key.subject}{', self-signed' * key.self_signed}")
    print(f"SHA-256  {key.fingerprint}\nExpires  {key.expires}")
    print(f"Give customers {public}; it covers the lab's earlier keys too.")
