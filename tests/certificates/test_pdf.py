import hashlib
import io
import json
import shutil
import subprocess

import pytest
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader

from metrology import InputError, Lab, LabError
from metrology.certificates.verification import read_attachments
from tests.support import comparison_session, run_command, stocked

MARKUP = "<b>{{7*7}}</b>"
poppler = pytest.mark.skipif(not shutil.which("pdfsig"), reason="poppler-utils is absent")


def tool(*command):
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False).stdout


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pdf")
    with Lab.create(folder / "lab", name="Test Laboratory", address="1 Test Road") as lab:
        stocked(lab, folder).save_asset("DUT", name=MARKUP, model="ΔλΩ µm²")
        points = [float(point) for point in range(1, 61) for _ in range(2)]
        indicated = [point + 0.01 * (row % 2) for row, point in enumerate(points)]
        session = comparison_session(folder, points, indicated, settings={"tolerance": 1})
        draft = lab.calibrate(session)
        shutil.copy(draft.pdf, folder / "draft.pdf")
        return folder, lab.issue(draft.draft)


@poppler
def test_poppler_calls_the_signature_valid(issued):
    report = tool("pdfsig", issued[1].pdf)
    assert "Signature is Valid" in report and "Total document signed" in report


@poppler
def test_every_page_is_numbered_and_text_prints_as_typed(issued):
    folder, done = issued
    pages = tool("pdftotext", "-layout", done.pdf, "-").split("\f")[:-1]
    for number, page in enumerate(pages, 1):
        assert done.certificate in page and f"Page {number} of {len(pages)}" in page
    for words in (MARKUP, "ΔλΩ µm²", "Customer Ltd", "2026-03-04", "self-signed", "k = 2"):
        assert words in pages[0]
    assert "End of certificate" in pages[-1] and "ROOT-1" in "".join(pages[-2:])
    assert sum("Indication" in page and "Verdict" in page for page in pages) >= 2
    draft = tool("pdftotext", "-raw", folder / "draft.pdf", "-")
    assert "not issued" in draft and done.certificate not in draft


@poppler
def test_pdf_a_marks_survive_signing(issued):
    root = PdfFileReader(io.BytesIO(issued[1].pdf.read_bytes())).root
    metadata = root["/Metadata"].data.decode()
    assert 'part="3"' in metadata or ">3</pdfaid:part>" in metadata
    assert root["/OutputIntents"][0]["/S"] == "/GTS_PDFA1" and "/AF" in root
    fonts = tool("pdffonts", issued[1].pdf).splitlines()[2:]
    assert fonts and all(line.split()[-5] == "yes" for line in fonts)


def test_the_result_and_raw_hashes_are_embedded(issued):
    folder, done = issued
    attached = read_attachments(done.pdf.read_bytes())
    assert json.loads(attached["result.json"]) == done.result.to_dict()
    sha256 = hashlib.sha256((folder / "readings.csv").read_bytes()).hexdigest()
    files = json.loads(attached["certificate.json"])["files"]
    assert files == [{"name": "readings.csv", "sha256": sha256}]


def flipped(pdf):
    return pdf[:5000] + bytes([pdf[5000] ^ 1]) + pdf[5001:]


def updated(pdf):
    writer, stream = IncrementalPdfFileWriter(io.BytesIO(pdf)), io.BytesIO()
    writer.root["/Lang"] = generic.TextStringObject("de")
    writer.update_root()
    writer.write(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (flipped, "altered"),
        (updated, "appended"),
        (lambda pdf: pdf + b"\n% more", "appended"),
        (lambda pdf: pdf[: pdf.index(b"%%EOF") + 6], "no signature"),
    ],
)
def test_a_changed_file_exits_1_and_says_how(issued, tmp_path, capsys, change, words):
    folder, done = issued
    (tmp_path / "x.pdf").write_bytes(change(done.pdf.read_bytes()))
    trust = ("--trust", folder / "lab/keys/lab.pem", "--json")
    code, out, err = run_command(capsys, "verify", tmp_path / "x.pdf", *trust)
    assert (code, json.loads(out)["intact"]) == (1, False) and words in err
    assert run_command(capsys, "verify", done.pdf, *trust)[0] == 0


def test_a_stranger_with_the_same_name_is_not_trusted(issued, lab, capsys):
    for where in ([], ["--lab", lab.folder], ["--trust", lab.folder / "keys/lab.pem"]):
        code, out, err = run_command(capsys, "verify", issued[1].pdf, "--json", *where)
        assert (code, json.loads(out)["intact"], json.loads(out)["trusted"]) == (1, True, False)
        assert "not trusted" in err


@poppler
def test_a_lab_can_override_a_template_but_not_reach_outside(lab, tmp_path):
    session = comparison_session(tmp_path)
    stocked(lab, tmp_path)
    own = lab.folder / "templates/certificate/traceability.html"
    own.parent.mkdir(parents=True)
    for template, words in (
        ('<link rel="attachment" href="../keys/lab.key">', "only files in"),
        ("{{ lab.__class__.__mro__ }}", "unsafe"),
    ):
        own.write_text(template)
        with pytest.raises(LabError, match=words):
            lab.calibrate(session, issue=True)
    own.write_text("<p>Our own words</p>")
    assert "Our own words" in tool("pdftotext", lab.calibrate(session, issue=True).pdf, "-")


def test_a_character_with_no_glyph_is_refused(lab, tmp_path):
    stocked(lab, tmp_path).save_asset("DUT", name="Probe \U0010fff0")
    with pytest.raises(InputError, match=r"U\+10FFF0"):
        lab.calibrate(comparison_session(tmp_path), issue=True)
