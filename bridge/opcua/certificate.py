"""The server's own certificate: made at the first start, and kept."""

import ipaddress
import logging
import socket
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from bridge.files import replace_file
from bridge.model.errors import Failure

log = logging.getLogger(__name__)

_LIFETIME = timedelta(days=20 * 365)  # an expiry would stop a plant that nobody attends
_BACKDATED = timedelta(days=365)  # clocks on a plant network are often wrong


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)


def default_application_uri() -> str:
    return f"urn:{socket.gethostname()}:sensor-bridge"


def application_uri(certificate: x509.Certificate) -> str:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return ""
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), "")


def load_identity(state_dir: Path, host: str) -> Identity:
    folder = state_dir / "pki" / "own"
    certificate_file, key_file = folder / "certificate.der", folder / "key.pem"
    try:
        if not certificate_file.exists():
            made = make_identity(default_application_uri(), _host_names(host))
            pem = made.key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
            replace_file(key_file, pem, 0o600)
            replace_file(certificate_file, made.der)  # last: it marks the pair as complete
            log.info("made the OPC UA server certificate %s", certificate_file)
        if key_file.stat().st_mode & 0o077:
            key_file.chmod(0o600)
        certificate = x509.load_der_x509_certificate(certificate_file.read_bytes())
        key = serialization.load_pem_private_key(key_file.read_bytes(), None)
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise ValueError("the key does not belong to the certificate")
    except OSError as error:
        raise Failure(
            f"cannot use {error.filename or folder}: {error.strerror}. "
            "Restore it, or set `state_dir` to a folder that this user owns"
        ) from None
    except (ValueError, TypeError) as error:
        raise Failure(
            f"the server certificate in {folder} is damaged ({error}). Restore that folder, "
            "or delete it to get a new certificate, which every client must then trust anew"
        ) from None
    return Identity(certificate, key)


def _host_names(listen_host: str) -> list[str]:
    names = [socket.gethostname(), "localhost", "127.0.0.1", listen_host, *_own_addresses()]
    return [name for name in dict.fromkeys(names) if name not in ("0.0.0.0", "::")]


def _own_addresses() -> list[str]:
    """From the kernel's routing table: a name lookup could block on a plant without DNS."""
    try:
        lines = Path("/proc/net/fib_trie").read_text().splitlines()
    except OSError:
        return []
    return [lines[at - 1].split()[-1] for at, line in enumerate(lines) if "/32 host LOCAL" in line]


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def make_identity(uri: str, hosts: list[str], name: str = "sensor-bridge") -> Identity:
    """A self-signed application certificate, with the fields of OPC 10000-6, 6.2.2."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, name),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, name),
            x509.NameAttribute(NameOID.DOMAIN_COMPONENT, hosts[0]),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        subject, subject, key.public_key(), x509.random_serial_number()
    )
    builder = builder.not_valid_before(now - _BACKDATED).not_valid_after(now + _LIFETIME)
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    names = [x509.UniformResourceIdentifier(uri), *map(_general_name, hosts)]
    for extension, critical in (
        (x509.SubjectAlternativeName(names), False),
        (x509.BasicConstraints(ca=False, path_length=None), True),
        (usage, True),
        (x509.ExtendedKeyUsage(purposes), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    return Identity(builder.sign(key, hashes.SHA256()), key)
