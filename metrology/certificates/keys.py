"""The lab's signing key, and the certificates that it trusts as its own."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from metrology.errors import InputError
from metrology.formats.text import read_bytes

_VALID_YEARS = 30
_LONGEST_COMMON_NAME = 64


def create_key(keys: Path, lab_name: str) -> None:
    """A self-signed ECDSA P-256 key in `lab.key`, and its public certificate in `lab.pem`."""
    key = ec.generate_private_key(ec.SECP256R1())
    common_name = lab_name.encode()[:_LONGEST_COMMON_NAME].decode(errors="ignore")
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=365 * _VALID_YEARS))
        # Digital signature and non-repudiation only.
        .add_extension(x509.KeyUsage(True, True, *[False] * 7), critical=True)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    keys.mkdir(mode=0o700, exist_ok=True)
    descriptor = os.open(keys / "lab.key", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "wb") as stream:
        stream.write(secret)
    (keys / "lab.pem").write_bytes(certificate.public_bytes(pem))


def read_certificates(path: Path) -> list[bytes]:
    """The X.509 certificates in a PEM or DER file, as DER."""
    content = read_bytes(path, str(path))
    try:
        if b"-----BEGIN" in content:
            found = x509.load_pem_x509_certificates(content)
        else:
            found = [x509.load_der_x509_certificate(content)]
    except ValueError as error:
        raise InputError(f"{path}: is not a public certificate such as keys/lab.pem") from error
    return [each.public_bytes(serialization.Encoding.DER) for each in found]


def own_certificates(folder: Path) -> list[bytes]:
    return [der for path in sorted(folder.glob("keys/**/*.pem")) for der in read_certificates(path)]
