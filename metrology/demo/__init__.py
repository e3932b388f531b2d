"""The demo lab, built from the simulated fixtures."""

import tomllib
from pathlib import Path

from metrology.certificates.rendering import load_weasyprint
from metrology.lab import Lab
from metrology.shipped import shipped_folder
from metrology.solving.context import Progress, no_progress

SIGNER = "Demo signatory"


def build_demo(folder: Path, progress: Progress = no_progress) -> list[Path]:
    """Make the lab and issue its certificates. Gives their PDFs."""
    load_weasyprint()  # A missing system library shows before anything is written.
    fixtures = shipped_folder("fixtures")
    name, address = "Demonstration Radiometry Laboratory", "1 Example Road, Exampleton"
    with Lab.create(folder, name=name, address=address) as lab:
        for table in sorted(fixtures.glob("register/*/assets.csv")):
            lab.import_assets(table)
        for table in sorted(fixtures.glob("register/*/certificates.csv")):
            lab.import_certificates(table)
        sessions = sorted(fixtures.glob("sessions/*/*.toml"), key=_date_and_name)
        issued = []
        for session in sessions:
            issued.append(lab.calibrate(session, issue=True, signer=SIGNER).pdf)
            progress("Issuing certificates", len(issued), len(sessions))
    return issued


def _date_and_name(session: Path) -> tuple[object, Path]:
    return tomllib.loads(session.read_text(encoding="utf-8"))["date"], session
