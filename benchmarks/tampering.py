"""Change a signed certificate one bit at a time, and count the copies that still verify.

    python benchmarks/tampering.py [--every 10]

Every hexadecimal digit of the signature is changed, and one byte in `--every` of the rest. The
floor is pyHanko's own verdict on the same copies. Exits 1 if any copy passes `verify`.
"""

import argparse
import io
import os
import random
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from pyhanko.keys import load_certs_from_pemder
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign.validation import validate_pdf_signature
from pyhanko_certvalidator import ValidationContext

from metrology import Lab, verify

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.durability import authorities, workload


def certificates(scratch: Path, short_page: bool) -> dict[str, bytes]:
    folder = scratch / "lab"
    with Lab.create(folder, name="Example Laboratory", address="Nowhere") as lab:
        session = workload.stock(lab, scratch, short=short_page)
        plain = lab.calibrate(session, issue=True).pdf
    root = authorities.holder("Example Root", purpose="authority")
    clock = authorities.holder("Example Time", root, kind="rsa", purpose="time")
    authorities.holder("Example Laboratory", root).save_pkcs12(folder / "lab.p12", "word", root)
    os.environ["METROLOGY_KEY_PASSWORD"] = "word"
    with authorities.timestamp_server(clock, root) as url:
        with (folder / "lab.toml").open("a") as settings:
            settings.write(f'[signing]\npkcs12 = "lab.p12"\ntimestamp_url = "{url}"\n')
        with Lab(folder) as lab:
            stamped = lab.calibrate(session, issue=True).pdf
    return {
        "self-signed": plain.read_bytes(),
        "with a chain and a time stamp": stamped.read_bytes(),
    }


def pyhanko_accepts(pdf: bytes, public: Path) -> bool:
    try:
        signature = PdfFileReader(io.BytesIO(pdf)).embedded_signatures[0]
        context = ValidationContext(trust_roots=load_certs_from_pemder([public]))
        status = validate_pdf_signature(signature, context, context, skip_diff=True)
    except Exception:
        return False
    return all(each.intact and each.valid for each in (status, status.timestamp_validity) if each)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=10)
    parser.add_argument("--short-page", action="store_true", help="typeset a one-line certificate")
    options = parser.parse_args()
    os.environ.pop("METROLOGY_DATABASE_URL", None)
    rng, passed = random.Random(1), []
    print("| signature | bytes | changed copies | intact to pyHanko | pass `verify` |")
    print("|---|--:|--:|--:|--:|")
    with TemporaryDirectory() as scratch:
        public = Path(scratch) / "lab" / "keys" / "lab.pem"
        for name, pdf in certificates(Path(scratch), options.short_page).items():
            if not verify(pdf, trust=public).ok:
                raise SystemExit("the unchanged certificate does not verify")
            span, ours, theirs = authorities.signature_span(pdf), [], 0
            positions = sorted({*range(0, len(pdf), options.every), *range(*span[:2])})
            for position in positions:
                copy = authorities.flipped(pdf, position, rng.randrange(8), span)
                theirs += pyhanko_accepts(copy, public)
                ours += [position] * verify(copy, trust=public).ok
            print(
                f"| {name} | {len(pdf)} | {len(positions)} | {theirs} | {len(ours)} |", flush=True
            )
            passed += ours
    sys.exit(f"changes passed at these bytes: {passed}" if passed else 0)


if __name__ == "__main__":
    main()
