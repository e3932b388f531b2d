"""Made-up certificate authorities, and a time-stamp server on the loopback address."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

import asn1crypto.keys
import asn1crypto.x509
from asn1crypto import tsp
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as encodings
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, pkcs12
from pyhanko.sign.timestamps import DummyTimeStamper


@dataclass(frozen=True)
class Holder:
    key: Any
    certificate: x509.Certificate

    def secret(self, encoding=Encoding.DER):
        plain = encodings.NoEncryption()
        return self.key.private_bytes(encoding, encodings.PrivateFormat.PKCS8, plain)

    def save_certificate(self, path):
        path.write_bytes(self.certificate.public_bytes(Encoding.PEM))
        return path

    def save_pkcs12(self, path, password, *chain):
        lock = encodings.BestAvailableEncryption(password.encode())
        above = [each.certificate for each in chain]
        content = pkcs12.serialize_key_and_certificates(
            None, self.key, self.certificate, above, lock
        )
        path.write_bytes(content)

    def for_pyhanko(self):
        return asn1crypto.x509.Certificate.load(self.certificate.public_bytes(Encoding.DER))


def holder(name, issuer=None, *, kind="ec", purpose="signing", days=(-400, 400)):
    key = ec.generate_private_key(ec.SECP256R1()) if kind == "ec" else _rsa_key()
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    above = issuer.certificate.subject if issuer else subject
    start, end = (datetime.now(UTC) + timedelta(days=each) for each in days)
    is_authority = purpose == "authority"
    usage = x509.KeyUsage(True, True, False, False, False, is_authority, False, False, False)
    builder = (
        x509.CertificateBuilder(above, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
    )
    if purpose == "time":
        stamping = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.TIME_STAMPING])
        builder = builder.add_extension(stamping, critical=True)
    return Holder(key, builder.sign(issuer.key if issuer else key, hashes.SHA256()))


def _rsa_key():
    return rsa.generate_private_key(65537, 2048)


@contextmanager
def timestamp_server(authority, *chain, reply=None):
    """Yields its URL. With `reply`, it gives those bytes in place of a time stamp."""
    secret = asn1crypto.keys.PrivateKeyInfo.load(authority.secret())
    above = [each.for_pyhanko() for each in chain]
    stamper = DummyTimeStamper(authority.for_pyhanko(), secret, above)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = tsp.TimeStampReq.load(self.rfile.read(int(self.headers["Content-Length"])))
            content = reply or stamper.request_tsa_response(request).dump()
            self.send_response(200)
            self.send_header("Content-Type", "application/timestamp-reply")
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
            thread.join()


def signature_span(pdf):
    """Where the signature's own hexadecimal digits start and end, and where its padding ends."""
    _, start, end, _ = map(
        int, pdf.rpartition(b"/ByteRange")[2].split(b"[")[1].split(b"]")[0].split()
    )
    return start + 1, start + 1 + len(pdf[start + 1 : end - 1].rstrip(b"0")), end - 1


def flipped(pdf, position, bit, span):
    """One bit changed. In the signature it is a bit of the digit's value, which still parses."""
    if span[0] <= position < span[2]:
        byte = b"%X" % (int(pdf[position : position + 1], 16) ^ (1 << bit % 4))
    else:
        byte = bytes([pdf[position] ^ (1 << bit)])
    return pdf[:position] + byte + pdf[position + 1 :]
