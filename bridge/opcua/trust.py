"""Client certificates, trusted and rejected: one DER file each, named by its SHA-1 thumbprint.

The daemon looks at the files for every decision, so a change needs no restart. The thumbprint
is what OPC UA clients display; trust itself rests on the whole certificate.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from bridge.files import replace_file
from bridge.model.errors import Mistake
from bridge.opcua import limits

TRUSTED, REJECTED = "trusted", "rejected"
_SHORTEST_PREFIX = 6


def thumbprint(der: bytes) -> str:
    return hashlib.sha1(der, usedforsecurity=False).hexdigest()


@dataclass(frozen=True)
class Stored:
    state: str
    certificate: x509.Certificate

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(Encoding.DER)


class TrustList:
    def __init__(self, state_dir: Path) -> None:
        self.folder = state_dir / "pki"

    def _file(self, state: str, der: bytes) -> Path:
        return self.folder / state / f"{thumbprint(der)}.der"

    def _files(self, state: str) -> list[Path]:
        """Oldest first. A folder that may not be read is an error, not an empty list."""
        try:
            files = [file for file in (self.folder / state).iterdir() if file.suffix == ".der"]
        except FileNotFoundError:
            return []
        return sorted(files, key=lambda file: file.stat().st_mtime)

    def trusts(self, der: bytes) -> bool:
        try:
            return self._file(TRUSTED, der).read_bytes() == der
        except OSError:
            return False

    def reject(self, der: bytes) -> bool:
        """Keep it for a person to look at. True if it is new."""
        file = self._file(REJECTED, der)
        if file.exists():
            return False
        replace_file(file, der)
        for oldest in self._files(REJECTED)[: -limits.REJECTED_CERTIFICATES]:
            oldest.unlink(missing_ok=True)
        return True

    def accept(self, der: bytes) -> None:
        replace_file(self._file(TRUSTED, der), der)
        self._file(REJECTED, der).unlink(missing_ok=True)

    def revoke(self, der: bytes) -> None:
        self._file(TRUSTED, der).unlink(missing_ok=True)
        self.reject(der)

    def stored(self) -> list[Stored]:
        found = []
        for state in (TRUSTED, REJECTED):
            for file in self._files(state):
                try:
                    each = Stored(state, x509.load_der_x509_certificate(file.read_bytes()))
                except ValueError:
                    continue  # a damaged file matches no client
                if file == self._file(state, each.der):
                    found.append(each)
        return found

    def find(self, reference: str) -> bytes:
        """The certificate in this file, or the one whose thumbprint starts like this."""
        if Path(reference).is_file():
            return _read_certificate(Path(reference)).public_bytes(Encoding.DER)
        prefix = reference.lower().replace(":", "").replace(" ", "")
        matches = {each.der for each in self.stored() if thumbprint(each.der).startswith(prefix)}
        if len(prefix) < _SHORTEST_PREFIX or len(matches) != 1:
            raise Mistake(
                f"{reference} names no single certificate in {self.folder}. Give a file, or at "
                f"least {_SHORTEST_PREFIX} digits of a thumbprint from `sensor-bridge trust list`"
            )
        return matches.pop()


def _read_certificate(file: Path) -> x509.Certificate:
    data = file.read_bytes()
    pem = b"-----BEGIN" in data
    try:
        return (x509.load_pem_x509_certificate if pem else x509.load_der_x509_certificate)(data)
    except ValueError:
        raise Mistake(f"{file} is not a certificate in DER or PEM format") from None
