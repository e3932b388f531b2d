"""Remake this folder from a new demo lab: python reports/remake.py [DEMO_LAB]

It needs pdftoppm, from Poppler.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from metrology import Lab
from metrology.demo import build_demo

HERE = Path(__file__).resolve().parent
CERTIFICATES = {
    "comparison": "RT-01",
    "blackbody-response": "IR-01",
    "sensor": "CAM-01",
    "transfer-function": "TC-01",
}
REPORTS = {"audit": "audit", "trace": "trace-FBB-03", "drift": "drift-PYR-07"}
REPORTS |= {"recall": "recall-TRT-01"}
PREVIEW_PAGES, PREVIEW_DPI, GAP = 3, 72, 10


def preview(pdf: Path) -> None:
    """The first pages, side by side."""
    with TemporaryDirectory() as scratch:
        options = ["-png", "-r", str(PREVIEW_DPI), "-l", str(PREVIEW_PAGES)]
        subprocess.run(["pdftoppm", *options, pdf, Path(scratch, "page")], check=True)
        pages = [Image.open(path).convert("RGB") for path in sorted(Path(scratch).iterdir())]
    width, height = pages[0].size
    sheet = Image.new("RGB", (len(pages) * (width + GAP) + GAP, height + 2 * GAP), "#d9dee4")
    for index, page in enumerate(pages):
        sheet.paste(page, (GAP + index * (width + GAP), GAP))
    sheet.save(pdf.with_suffix(".png"), optimize=True)


def remake(folder: Path) -> None:
    sources = {name: folder / "reports" / f"{stem}.pdf" for name, stem in REPORTS.items()}
    with Lab(folder) as lab:
        for procedure, tag in CERTIFICATES.items():
            latest = next(each for each in lab.certificates(tag=tag) if each.procedure == procedure)
            sources[procedure] = lab.pdf(latest.certificate)
    for name, source in sources.items():
        preview(shutil.copyfile(source, HERE / f"{name}.pdf"))
    shutil.copyfile(folder / "keys" / "lab.pem", HERE / "demo-lab.pem")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        remake(Path(sys.argv[1]))
    else:
        with TemporaryDirectory() as scratch:
            build_demo(Path(scratch, "lab"))
            remake(Path(scratch, "lab"))
