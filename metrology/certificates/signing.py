"""PAdES signatures, by pyHanko."""

import asyncio
import io
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from urllib.parse import urlsplit

from asn1crypto import cms
from pyhanko.pdf_utils.generic import NameObject, TextStringObject
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign import fields, signers
from pyhanko.sign.general import SigningError
from pyhanko.sign.timestamps import HTTPTimeStamper, TimestampRequestError

from metrology.certificates.envelope import ENVELOPE_KEY, envelope_digest
from metrology.certificates.keys import publish, read_certificates
from metrology.certificates.signers import open_signer
from metrology.certificates.verification import check_signature, off_the_loop
from metrology.errors import LabError
from metrology.records.config import LabConfig

_DIGEST = "sha256"
_TIMESTAMP_SECONDS = 20
# A time-stamp service may answer from several machines, each with a certificate of its own.
_TIMESTAMP_TRIES = 5


@dataclass(frozen=True)
class KeyDescription:
    """What a document says about the key that signs it."""

    subject: str
    fingerprint: str
    self_signed: bool
    expires: date | None = None


class LabKey:
    """The key that lab.toml names. Its certificate is kept, so that it is trusted for good."""

    def __init__(self, folder: Path, config: LabConfig) -> None:
        self._folder, self._signing = folder, config.signing
        with open_signer(folder, config.signing) as signer:
            certificate = signer.signing_cert
        assert certificate is not None
        start, end = certificate.not_valid_before, certificate.not_valid_after
        if not start <= datetime.now(UTC) <= end:
            raise LabError(
                f"the signing key is valid only from {start:%Y-%m-%d} to {end:%Y-%m-%d}; name a "
                "current one under [signing] in lab.toml, or run `metrology key replace`"
            )
        if certificate.public_key.algorithm not in ("ec", "rsa", "rsassa_pss"):
            raise LabError("the signing key must be an RSA or ECDSA key; see lab.toml")
        self._certificate: bytes = certificate.dump()
        publish(folder / "keys", self._certificate)
        self.description = KeyDescription(
            subject=certificate.subject.human_friendly,
            fingerprint=certificate.sha256.hex(),
            self_signed=certificate.self_issued,
            expires=end.date(),
        )

    def sign(self, pdf: bytes, *, signer: str, reason: str) -> bytes:
        """The signature is invisible, since pyHanko's stamp uses a font that PDF/A forbids.

        It is verified before it is given out, since an issued certificate cannot be mended.
        """
        metadata = signers.PdfSignatureMetadata(
            field_name="Signature",
            name=signer,
            reason=reason,
            md_algorithm=_DIGEST,
            subfilter=fields.SigSeedSubFilter.PADES,
        )
        expected = self._signing.timestamp_url and self._signing.timestamp_certificate
        authorities = read_certificates(self._folder / expected) if expected else []
        for _ in range(_TIMESTAMP_TRIES if self._signing.timestamp_url else 1):
            signed = off_the_loop(lambda: asyncio.run(self._sign(pdf, metadata)))
            check = check_signature(signed, [self._certificate], authorities=authorities)
            if check.intact and check.trusted:
                break
        else:
            raise LabError(
                "the new signature does not verify, so nothing was signed. Check that the key and "
                "its certificate belong together, and any time-stamp server in lab.toml"
            )
        if expected and not (check.timestamp and check.timestamp.trusted):
            raise LabError(f"the time-stamp server's key is not the one in {expected}")
        return signed

    async def _sign(self, pdf: bytes, metadata: signers.PdfSignatureMetadata) -> bytes:
        url = self._signing.timestamp_url
        stamper = _TimeStamper(url, timeout=_TIMESTAMP_SECONDS) if url else None
        writer = IncrementalPdfFileWriter(io.BytesIO(pdf))
        with open_signer(self._folder, self._signing) as key:
            try:
                rehearsal = await key.async_sign(
                    bytes(32), _DIGEST, dry_run=True, use_pades=True, timestamper=stamper
                )
                writer.root[NameObject(ENVELOPE_KEY)] = TextStringObject(envelope_digest(rehearsal))
                writer.update_root()
                signed = await signers.async_sign_pdf(writer, metadata, key, timestamper=stamper)
            except SigningError as error:
                raise LabError(f"the key cannot sign: {error}; see lab.toml") from error
        return bytes(signed.getvalue())


class _TimeStamper(HTTPTimeStamper):
    async def async_timestamp(self, message_digest: bytes, md_algorithm: str) -> cms.ContentInfo:
        try:
            return await super().async_timestamp(message_digest, md_algorithm)
        except (TimestampRequestError, OSError, ValueError, TypeError, KeyError) as error:
            server = urlsplit(self.url).netloc.rpartition("@")[2]  # Without any password.
            cause = error.args[0] if isinstance(error, TimestampRequestError) else "no valid reply"
            raise LabError(
                f"the time-stamp server {server} failed ({cause}), so nothing was signed. Try "
                "again, or remove timestamp_url from lab.toml"
            ) from error
