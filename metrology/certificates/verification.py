"""Is a PDF whole, unchanged since it was signed, and signed by a trusted key?"""

import io
import json
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

from asn1crypto import cms, x509
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign.validation import validate_pdf_signature
from pyhanko.sign.validation.settings import KeyUsageConstraints
from pyhanko_certvalidator import ValidationContext

from metrology.certificates.envelope import ENVELOPE_KEY, envelope_digest, time_stamp_tokens

Outcome = TypeVar("Outcome")

MANIFEST_NAME = "certificate.json"
RESULT_NAME = "result.json"

# pyHanko logs a traceback for each untrusted signature; we report it ourselves.
for _logger in ("pyhanko", "pyhanko_certvalidator"):
    logging.getLogger(_logger).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class TimeStamp:
    """An RFC 3161 time stamp. Unless it is `trusted`, anyone could have made it."""

    time: datetime
    authority: str
    trusted: bool


@dataclass(frozen=True)
class SignatureCheck:
    """`signer_certificate` is DER. `attachments` are given only for an intact file."""

    intact: bool
    trusted: bool = False
    problems: tuple[str, ...] = ()
    signer: str | None = None
    fingerprint: str | None = None
    self_signed: bool | None = None
    timestamp: TimeStamp | None = None
    signer_certificate: bytes = field(default=b"", repr=False)
    attachments: dict[str, bytes] = field(default_factory=dict, repr=False)

    def embedded(self, name: str) -> dict[str, Any]:
        """An attached JSON object; empty when there is none."""
        try:
            content = json.loads(self.attachments[name])
        except (KeyError, ValueError, RecursionError):
            return {}
        return content if isinstance(content, dict) else {}


def off_the_loop(work: Callable[[], Outcome]) -> Outcome:
    """pyHanko starts an event loop, which fails where one is running, as in a notebook."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def check_signature(
    pdf: bytes, trusted: Sequence[bytes], *, authorities: Sequence[bytes] = ()
) -> SignatureCheck:
    """Both lists are DER certificates. `authorities` are trusted for time stamps alone."""
    try:
        return off_the_loop(lambda: _check(pdf, trusted, authorities))
    except Exception:  # A damaged PDF can raise nearly anything from the parser.
        problem = "the file is damaged or was altered: it cannot be read as a signed PDF"
        return SignatureCheck(intact=False, problems=(problem,))


def _check(pdf: bytes, trusted: Sequence[bytes], authorities: Sequence[bytes]) -> SignatureCheck:
    reader = PdfFileReader(io.BytesIO(pdf))
    if not reader.embedded_regular_signatures:
        problem = "the file has no signature: it is a draft, or its signature was stripped"
        return SignatureCheck(intact=False, problems=(problem,))
    signature = reader.embedded_regular_signatures[0]
    moment = _signing_time(signature)
    status = validate_pdf_signature(
        signature,
        _context(trusted, moment),
        _context(authorities, moment),
        key_usage_settings=KeyUsageConstraints(),
        skip_diff=True,
    )
    problems = []
    _, gap_start, gap_end, tail = (int(number) for number in signature.byte_range)
    stamp = status.timestamp_validity
    matches = all(each.intact and each.valid for each in (status, stamp) if each)
    if not (matches and _gap_is_clean(pdf[gap_start:gap_end], signature)):
        problems.append("the file was altered: its bytes do not match the signature")
    elif signature.byte_range[0] != 0 or gap_end + tail != len(pdf):
        problems.append("the file was modified after signing: an update was appended to it")
    intact = not problems

    certificate = signature.signer_cert
    name = _name(certificate)
    is_trusted = bool(status.trusted or certificate.dump() in trusted)
    if not is_trusted:
        advice = (
            "If the issuing lab has changed its key, ask it for its current lab.pem"
            if trusted
            else "Give the issuing lab's public certificate with --trust"
        )
        problems.append(
            f"the signing key is not trusted: it calls itself '{name}', but anyone can make such "
            f"a key. {advice}"
        )
    return SignatureCheck(
        intact=intact,
        trusted=is_trusted,
        problems=tuple(problems),
        signer=name,
        fingerprint=certificate.sha256.hex(),
        self_signed=certificate.self_issued,
        timestamp=_time_stamp(stamp, authorities) if stamp and intact else None,
        signer_certificate=certificate.dump(),
        attachments=_attachments(reader) if intact else {},
    )


def _signing_time(signature: Any) -> datetime | None:
    """A key is judged as it stood when it signed, so a certificate outlives its key."""
    for token in time_stamp_tokens(signature.signer_info):
        return token["content"]["encap_content_info"]["content"].parsed["gen_time"].native
    return signature.self_reported_timestamp


def _context(trusted: Sequence[bytes], moment: datetime | None) -> ValidationContext:
    roots = [x509.Certificate.load(der) for der in trusted]
    return ValidationContext(trust_roots=roots, allow_fetching=False, moment=moment)


def _name(certificate: x509.Certificate) -> str:
    return str(certificate.subject.native.get("common_name") or certificate.subject.human_friendly)


def _time_stamp(status: Any, authorities: Sequence[bytes]) -> TimeStamp:
    trusted = status.trusted or status.signing_cert.dump() in authorities
    return TimeStamp(status.timestamp, _name(status.signing_cert), bool(trusted))


def _gap_is_clean(gap: bytes, signature: Any) -> bool:
    """No signature covers its own bytes. They must be the CMS object, then zeros, and no more."""
    content = cms.ContentInfo.load(bytes(signature.pkcs7_content))
    signed, signer = content["content"], signature.signer_info
    encoded = content.dump().hex()
    expected = {
        f"<{text.ljust(len(gap) - 2, '0')}>".encode() for text in (encoded, encoded.upper())
    }
    algorithms = [each["algorithm"].native for each in signed["digest_algorithms"]]
    envelope = signature.reader.root.get(ENVELOPE_KEY)  # Other programs' signatures have none.
    return (
        gap in expected
        and envelope in (None, envelope_digest(content))
        and content["content_type"].native == "signed_data"
        and signed["encap_content_info"]["content_type"].native == "data"
        and {signed["version"].native, signer["version"].native} <= {"v1", "v3"}
        and algorithms == [signer["digest_algorithm"]["algorithm"].native]
    )


def read_attachments(pdf: bytes) -> dict[str, bytes]:
    """The embedded files of a PDF whose hash is already known to be right."""
    return _attachments(PdfFileReader(io.BytesIO(pdf)))


def _attachments(reader: PdfFileReader) -> dict[str, bytes]:
    try:
        names = reader.root["/Names"]["/EmbeddedFiles"]["/Names"]
    except KeyError:
        return {}
    entries = [names[index] for index in range(1, len(names), 2)]
    return {str(entry["/UF"]): entry["/EF"]["/F"].data for entry in entries}
