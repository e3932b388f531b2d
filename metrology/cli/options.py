"""Options that many commands share, and finding the lab."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from metrology.lab import Lab

LabFolder = Annotated[
    Path | None,
    typer.Option("--lab", metavar="DIR", help="The lab; else METROLOGY_LAB, else this folder."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Number = Annotated[str, typer.Argument(metavar="NUMBER", help="A certificate's number.")]
Signer = Annotated[str | None, typer.Option(metavar="NAME", help="By default, the operator.")]


def lab_folder(option: Path | None) -> Path:
    return option or Path(os.environ.get("METROLOGY_LAB") or ".")


def open_lab(option: Path | None) -> "Lab":
    from metrology.lab import Lab

    return Lab(lab_folder(option))


def has_lab(option: Path | None) -> bool:
    """For commands that also work with none. A lab that was asked for must be there."""
    return bool(option or os.environ.get("METROLOGY_LAB") or Path("lab.toml").is_file())
