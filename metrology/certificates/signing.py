"""PAdES signatures, by pyHanko."""

import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pyhanko.keys import load_cert_from_pemder, load_private_key_from_pemder
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign import fields, signers
from pyhanko_certvalidator.registry import SimpleCertificateStore

from metrology.errors import LabError
from metrology.records.config import LabConfig

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class KeyDescription:
    """What a document says about the key that signs it."""

    subject: str
    fingerprint: str
    self_signed: bool


class LabKey:
    def __init__(self, folder: Path, config: LabConfig) -> None:
        try:
            certificate = load_cert_from_pemder(folder / config.signing.certificate)
            key = load_private_key_from_pemder(folder / config.signing.key, passphrase=None)
        except (OSError, ValueError, TypeError) as error:
            raise LabError(f"the signing key cannot be loaded ({error}); see lab.toml") from error
        self._signer = signers.SimpleSigner(certificate, key, SimpleCertificateStore())
        self.description = KeyDescription(
            subject=certificate.subject.human_friendly,
            fingerprint=certificate.sha256.hex(),
            self_signed=certificate.self_issued,
        )

    def sign(self, pdf: bytes, *, signer: str, reason: str) -> bytes:
        """The signature is invisible, since pyHanko's stamp uses a font that PDF/A forbids."""
        metadata = signers.PdfSignatureMetadata(
            field_name="Signature",
            name=signer,
            reason=reason,
            md_algorithm="sha256",
            subfilter=fields.SigSeedSubFilter.PADES,
        )
        writer = IncrementalPdfFileWriter(io.BytesIO(pdf))
        return off_the_loop(lambda: signers.sign_pdf(writer, metadata, self._signer)).getvalue()


def off_the_loop(work: Callable[[], Outcome]) -> Outcome:
    """pyHanko starts an event loop, which fails where one is running, as in a notebook."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()
