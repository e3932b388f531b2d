"""The lab's self-signed key, and the public certificates of every key that it has signed with.

Each is kept in `keys/public/`. `keys/lab.pem` holds them all, the one in use first, so that a
customer needs one file for old and new certificates alike.
"""

import hashlib
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from metrology.errors import InputError
from metrology.formats.text import read_bytes
from metrology.records.filestore import write_whole

_VALID_YEARS = 30
_LONGEST_COMMON_NAME = 64


def create_key(keys: Path, lab_name: str) -> bytes:
    """A self-signed ECDSA P-256 key in `lab.key`. Gives its certificate, as DER.

    The certificate is published first, so whenever this is cut short the lab can still sign.
    """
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
    ).public_bytes(serialization.Encoding.DER)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    publish(keys, certificate)
    write_whole(keys / "lab.key", secret, private=True)
    return certificate


def publish(keys: Path, certificate: bytes) -> None:
    """Remember the certificate of the key in use."""
    keys.mkdir(mode=0o700, exist_ok=True)
    known = list(dict.fromkeys([certificate, *own_certificates(keys.parent)]))
    for each in known:
        path = keys / "public" / f"{hashlib.sha256(each).hexdigest()[:16]}.pem"
        if not path.is_file():
            write_whole(path, _pem(each))
    bundle = keys / "lab.pem"
    listed = read_certificates(bundle) if bundle.is_file() else []
    if listed[:1] != [certificate] or not set(known) <= set(listed):
        write_whole(bundle, b"".join(map(_pem, dict.fromkeys([certificate, *listed, *known]))))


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
    """Only the first in each file: any after it may be an authority's, which signs for others."""
    paths = [*folder.glob("keys/lab.pem"), *sorted(folder.glob("keys/public/*.pem"))]
    return list(dict.fromkeys(read_certificates(path)[0] for path in paths))


def _pem(certificate: bytes) -> bytes:
    return ssl.DER_cert_to_PEM_cert(certificate).encode()
