"""Freeze a small simulated lab in this release's format: `python -m tests.frozen.make`.

Run it once for each format, just before its release. The private key is thrown away.
"""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from metrology import Lab
from metrology.records.migrate import known_revisions
from metrology.results.plain import to_json
from tests.support import comparison_session, stocked


def freeze(target, scratch):
    with Lab.create(scratch / "lab", name="Simulated Frozen Laboratory", address="Nowhere") as lab:
        stocked(lab, scratch)
        lab.save_asset("REF", interval_months=None)  # Or the audit would one day find it overdue.
        session = comparison_session(scratch, simulated=True, settings={"tolerance": 0.5})
        issued = lab.calibrate(session, issue=True)
        lab.calibrate(session)
        lab.replace_key(reason="So that the certificate is from an earlier key")
        lab.backup(target / "backup.zip", keys=False)
        shutil.copy(issued.pdf, target / "certificate.pdf")
        (target / "result.json").write_text(to_json(issued.result, indent=1), encoding="utf-8")
    left_out = shutil.ignore_patterns("lab.key", "certificates", "drafts")
    shutil.copytree(scratch / "lab", target / "lab", ignore=left_out)


if __name__ == "__main__":
    os.environ.pop("METROLOGY_DATABASE_URL", None)
    os.environ["LOGNAME"] = "demo"  # The name in the journal.
    folder = Path(__file__).parent / f"format-{known_revisions()[-1]}"
    if folder.exists():
        raise SystemExit(f"{folder} is frozen already; remove it only if it was never released")
    with TemporaryDirectory() as temporary:
        freeze(folder, Path(temporary))
