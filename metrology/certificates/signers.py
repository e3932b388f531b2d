"""The key that lab.toml names: a PEM file, a PKCS#12 file or a PKCS#11 token."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from asn1crypto import keys, x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509 import load_der_x509_certificate
from pyhanko.sign.signers import Signer, SimpleSigner
from pyhanko_certvalidator.registry import SimpleCertificateStore

from metrology.certificates.keys import read_certificates
from metrology.errors import LabError, MissingDependency
from metrology.records.config import PASSWORD_VARIABLE, Signing, Token

_DER = serialization.Encoding.DER
# A login to a token belongs to the whole process, so threads take turns.
_TOKEN = threading.Lock()


@contextmanager
def open_signer(folder: Path, signing: Signing) -> Iterator[Signer]:
    if signing.pkcs11:
        with _TOKEN, _token_signer(folder, signing.pkcs11) as signer:
            yield signer
    elif signing.pkcs12:
        yield _pkcs12_signer(folder / signing.pkcs12)
    else:
        yield _pem_signer(folder / signing.key, folder / signing.certificate)


def _pem_signer(key_file: Path, certificate_file: Path) -> Signer:
    content = _key_bytes(key_file)
    try:
        password = _password() if b"ENCRYPTED" in content else None
        key = serialization.load_pem_private_key(content, password)
    except (ValueError, TypeError, UnsupportedAlgorithm) as error:
        raise _unopened(key_file, "PEM key") from error
    return _file_signer(key, read_certificates(certificate_file), certificate_file)


def _pkcs12_signer(file: Path) -> Signer:
    try:
        key, first, others = pkcs12.load_key_and_certificates(_key_bytes(file), _password())
    except (ValueError, UnsupportedAlgorithm) as error:
        raise _unopened(file, "PKCS#12 file") from error
    if key is None:
        raise LabError(f"{file} holds no private key; export it again with the key")
    certificates = [each.public_bytes(_DER) for each in (first, *others) if each]
    return _file_signer(key, certificates, file)


def _file_signer(key: PrivateKeyTypes, certificates: Sequence[bytes], source: Path) -> Signer:
    public = key.public_key()
    fitting = [der for der in certificates if load_der_x509_certificate(der).public_key() == public]
    if not fitting:
        raise LabError(f"no certificate in {source} belongs to the signing key; see lab.toml")
    certificate = x509.Certificate.load(fitting[0])
    secret = key.private_bytes(
        _DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    others = [x509.Certificate.load(der) for der in certificates]
    chain = SimpleCertificateStore.from_certs(_issuers(certificate, others))
    return SimpleSigner(certificate, keys.PrivateKeyInfo.load(secret), chain)


def _issuers(
    certificate: x509.Certificate, others: Sequence[x509.Certificate]
) -> list[x509.Certificate]:
    """The authorities above a certificate, which a reader needs to reach a root."""
    if certificate.self_issued:
        return []
    above = [each for each in others if each.subject == certificate.issuer]
    rest = [each for each in others if each.subject != certificate.issuer]
    return above + [higher for each in above for higher in _issuers(each, rest)]


@contextmanager
def _token_signer(folder: Path, token: Token) -> Iterator[Signer]:
    try:
        import pkcs11
        from pyhanko.sign.pkcs11 import PKCS11Signer
    except ImportError as error:
        raise MissingDependency.extra("signing with a PKCS#11 token", "pkcs11") from error

    # The module is a program. One that came in a lab's folder or backup must never be run.
    module = Path(token.module)
    inside = module.resolve().is_relative_to(folder.resolve())
    if not module.is_absolute() or inside or not module.is_file():
        raise LabError(
            f"signing.pkcs11.module = '{module}': give the full path of the token's installed "
            "library, outside the lab's folder"
        )
    if not (pin := os.environ.get(PASSWORD_VARIABLE)):
        raise LabError(f"the token '{token.token}' needs its PIN; set {PASSWORD_VARIABLE}")
    try:
        device = pkcs11.lib(str(module)).get_token(token_label=token.token)
        with device.open(user_pin=pin) as session:
            found = session.get_objects({pkcs11.Attribute.CLASS: pkcs11.ObjectClass.CERTIFICATE})
            others = [x509.Certificate.load(each[pkcs11.Attribute.VALUE]) for each in found]
            label = token.certificate_label or token.key_label
            certificate = PKCS11Signer(session, label, key_label=token.key_label).signing_cert
            yield PKCS11Signer(
                session,
                signing_cert=certificate,
                ca_chain=_issuers(certificate, others),
                key_label=token.key_label,
                # Many tokens offer ECDSA only over a digest made outside them.
                use_raw_mechanism=certificate.public_key.algorithm == "ec",
            )
    except (pkcs11.PinIncorrect, pkcs11.PinLenRange) as error:
        raise LabError(
            f"the token '{token.token}' refused the PIN in {PASSWORD_VARIABLE}. Check it before "
            "trying again: a token locks after a few wrong ones"
        ) from error
    except pkcs11.PKCS11Error as error:
        raise LabError(
            f"the token '{token.token}' cannot sign ({str(error) or type(error).__name__}); check "
            "that it is present, and the labels under [signing.pkcs11] in lab.toml"
        ) from error


def _password() -> bytes | None:
    return os.fsencode(os.environ.get(PASSWORD_VARIABLE, "")) or None


def _key_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise LabError(
            f"the signing key {file} cannot be read ({error.strerror}); see [signing] in lab.toml, "
            "or make a new key with `metrology key replace`"
        ) from error


def _unopened(file: Path, kind: str) -> LabError:
    cause = "is wrong" if _password() else "is not set"
    return LabError(
        f"the signing key {file} cannot be opened: its password in {PASSWORD_VARIABLE} {cause}, "
        f"or it is no {kind}"
    )
