"""Password hashes for the configuration: `scrypt$log2(n)$r$p$salt$key`, the last two in hex."""

import hashlib
import hmac
import re
import secrets

_COST = (14, 8, 5)  # 16 MiB: a gateway PC is small, so the work goes into repetitions
_FORMAT = re.compile(r"scrypt\$(1[0-7])\$([1-8])\$([1-9])\$([0-9a-f]{32})\$([0-9a-f]{64})")
NO_USER = f"scrypt$14$8$5${'0' * 32}${'0' * 64}"  # takes as long to refuse as a wrong password


def hash_password(password: str) -> str:
    salt = secrets.token_bytes(16)
    return "$".join(("scrypt", *map(str, _COST), salt.hex(), _key(password, salt, *_COST).hex()))


def check_hash(text: str) -> str:
    if not _FORMAT.fullmatch(text):
        raise ValueError(
            "is not a password hash; paste the output of `sensor-bridge hash-password`"
        )
    return text


def verify_password(password: str, password_hash: str) -> bool:
    _, log_n, r, p, salt, key = password_hash.split("$")
    derived = _key(password, bytes.fromhex(salt), int(log_n), int(r), int(p))
    return hmac.compare_digest(derived.hex(), key)


def _key(password: str, salt: bytes, log_n: int, r: int, p: int) -> bytes:
    return hashlib.scrypt(
        password.encode(), salt=salt, n=2**log_n, r=r, p=p, maxmem=2**28, dklen=32
    )
