"""Remembers which request ids have run and which coils are high, across restarts too.

A PLC repeats its write in every cycle. If a restarted bridge had forgotten that write, it would
take the next repeat for a new command.
"""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from pydantic import BaseModel, TypeAdapter, ValidationError

from bridge.files import replace_file

log = logging.getLogger(__name__)

_CLIENTS_KEPT = 64


class Request(BaseModel):
    id: int = 0
    code: int = 0  # the command that has been run under this id, if any


class Handshake(BaseModel):
    latest: Request = Request()
    # By client, or two PLCs with different ids would each look new to the other.
    by_client: dict[str, Request] = {}
    high_coils: set[int] = set()

    def remember(self, client: str, request: Request) -> None:
        self.latest = request
        self.by_client.pop(client, None)
        self.by_client[client] = request
        if len(self.by_client) > _CLIENTS_KEPT:
            del self.by_client[next(iter(self.by_client))]


_FILE = TypeAdapter(dict[str, Handshake])


class Handshakes:
    def __init__(self, path: Path, key_of: Callable[[int], str | None]) -> None:
        """`key_of` names the sensor in a slot, so that another sensor there starts afresh."""
        self._path = path
        self._key_of = key_of
        self._by_key: dict[str, Handshake] = {}
        self._warned = False
        try:
            self._by_key = _FILE.validate_json(path.read_bytes())
        except FileNotFoundError:
            pass
        except (OSError, ValidationError):
            self._warn("read")
        self._saved = _FILE.dump_json(self._by_key)

    def of(self, slot: int) -> Handshake:
        return self._by_key.setdefault(self._key_of(slot) or "", Handshake())

    def request_id(self, slot: int) -> int:
        known = self._by_key.get(self._key_of(slot) or "")
        return known.latest.id if known else 0

    def high_coils(self, slot: int) -> set[int]:
        known = self._by_key.get(self._key_of(slot) or "")
        return known.high_coils if known else set()

    async def save(self) -> None:
        """Callers take turns. It is on disk before the command that it records is queued."""
        used = {
            key: each
            for key, each in self._by_key.items()
            if each.latest.id
            or each.high_coils
            or any(request.id for request in each.by_client.values())
        }
        content = _FILE.dump_json(used)
        if content == self._saved:
            return
        self._saved = content
        try:
            await asyncio.to_thread(replace_file, self._path, content, 0o600)
        except OSError:
            self._warn("write")

    def _warn(self, verb: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "cannot %s %s, so a command that a PLC keeps writing may run again after a "
                "restart. Set `state_dir` to a folder that this user owns",
                verb,
                self._path,
            )
