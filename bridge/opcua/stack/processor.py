"""Decides, before asyncua sees a request, whether this channel and session may make it.

asyncua accepts any client certificate, serves a channel without security even when none is
offered, ignores the session token, and holds up a whole connection during a slow write.
"""

import asyncio
import hmac
from collections.abc import Awaitable
from typing import Any

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import ServiceError
from asyncua.crypto import uacrypto
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_from_binary

from bridge.core.gate import Writer
from bridge.opcua import limits
from bridge.opcua.access import Login
from bridge.opcua.stack.core import Core
from bridge.opcua.stack.session import Session, check_count

_Codes = ua.StatusCodes


def _requests(names: str) -> set[int]:
    return {getattr(ua.ObjectIds, f"{n}Request_Encoding_DefaultBinary") for n in names.split()}


_DISCOVERY = _requests("GetEndpoints FindServers CloseSecureChannel")
_CREATE, _ACTIVATE = _requests("CreateSession"), _requests("ActivateSession")
_WRITE, _CALL = _requests("Write"), _requests("Call")
# Nothing that adds, deletes or registers.
_SERVED = _requests(
    "CloseSession Read Write Call Browse TranslateBrowsePathsToNodeIds RegisterNodes "
    "UnregisterNodes CreateSubscription ModifySubscription DeleteSubscriptions SetPublishingMode "
    "TransferSubscriptions CreateMonitoredItems ModifyMonitoredItems DeleteMonitoredItems "
    "SetMonitoringMode Publish Republish"
)
_DECRYPT = {
    "http://www.w3.org/2001/04/xmlenc#rsa-oaep": uacrypto.decrypt_rsa_oaep,
    "http://opcfoundation.org/UA/security/rsa-oaep-sha2-256": uacrypto.decrypt_rsa_oaep_sha256,
}


class Processor(UaProcessor):
    session: Session | None

    def __init__(self, core: Core, transport: Any) -> None:
        chunk, chunks = limits.CHUNK_BYTES, limits.MESSAGE_BYTES // 8192 + 1
        super().__init__(
            core, transport, TransportLimits(chunk, chunk, chunks, limits.MESSAGE_BYTES)
        )
        self.set_policies(core.access.channel_policies())
        self._core = core
        self._replies: set[asyncio.Task[None]] = set()
        self.host = str((self.name or ("",))[0]).removeprefix("::ffff:")

    @property
    def mode(self) -> Any:
        return self._connection.security_policy.Mode

    @property
    def certificate(self) -> bytes | None:
        """The client's, which it has proved to be its own."""
        secure = self.mode != ua.MessageSecurityMode.None_
        return self._connection.security_policy.peer_certificate if secure else None

    def send_response(self, *arguments: Any) -> None:
        if not self._transport.is_closing():
            super().send_response(*arguments)

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        if not self._connection.is_open() and self.certificate is not None:
            problem = self._core.access.certificate_problem(self.certificate, self.host)
            if problem is not None:
                raise ServiceError(problem)
        super().open_secure_channel(algohdr, seqhdr, body)

    async def process_message(self, seqhdr: Any, body: Any) -> Any:
        if not self._connection.is_open():
            raise ServiceError(_Codes.BadSecureChannelIdInvalid)
        return await super().process_message(seqhdr, body)

    async def _process_message(self, typeid: Any, header: Any, seqhdr: Any, body: Any) -> Any:
        service = typeid.Identifier if typeid.NamespaceIndex == 0 else None
        if service in _DISCOVERY:
            return await super()._process_message(typeid, header, seqhdr, body)
        if self.mode not in self._core.access.modes:
            self._core.access.warn(f"refused {self.host}: `opcua.security` does not offer its mode")
            raise ServiceError(_Codes.BadSecurityPolicyRejected)
        if service in _CREATE:
            return await self._create_session(typeid, header, seqhdr, body)
        if service in _ACTIVATE:
            return await self._activate_session(typeid, header, seqhdr, body)
        if service not in _SERVED:
            raise ServiceError(_Codes.BadServiceUnsupported)
        session = self.session
        if session is None or session.closed or header.AuthenticationToken != session.auth_token:
            raise ServiceError(_Codes.BadSessionIdInvalid)
        if service in _WRITE or service in _CALL:
            self._start_write(session, service in _CALL, header, seqhdr, body)
            return True
        return await super()._process_message(typeid, header, seqhdr, body)

    async def _create_session(self, *request: Any) -> Any:
        if self.session is not None and self.session.is_activated():
            raise ServiceError(_Codes.BadTooManySessions)  # asyncua keeps one for each connection
        if self.session is not None:
            await self.session.close_session()
        if len(self._core.sessions) >= limits.SESSIONS:
            # Sessions whose client has vanished or never logged in must not lock others out.
            idle = [s for s in self._core.sessions if s.processor is None or not s.is_activated()]
            if not idle:
                raise ServiceError(_Codes.BadTooManySessions)
            await min(idle, key=lambda session: session.active_at).close_session()
        try:
            return await super()._process_message(*request)
        finally:
            if (session := self.session) is not None:
                session.certificate, session.mode = self.certificate, self.mode
                session.processor = self

    async def _activate_session(self, typeid: Any, header: Any, seqhdr: Any, body: Any) -> Any:
        params = struct_from_binary(ua.ActivateSessionParameters, body.copy())
        session = self._core.lookup_external_session(header.AuthenticationToken)
        if session is None or (self.session not in (None, session) and not self.session.closed):
            raise ServiceError(_Codes.BadSessionIdInvalid)
        if (session.certificate, session.mode) != (self.certificate, self.mode):
            raise ServiceError(_Codes.BadSecurityChecksFailed)
        policy = self._connection.security_policy
        try:  # before asyncua ties the session to this connection, which it does first
            signed = (policy.host_certificate or b"") + session.nonce
            policy.asymmetric_cryptography.verify(signed, params.ClientSignature.Signature)
        except Exception:
            raise ServiceError(_Codes.BadApplicationSignatureInvalid) from None
        login = await self._log_in(session, params.UserIdentityToken)
        if session.processor is not self:  # its client is back on a new connection
            if not session.is_activated() or login.user != session.login.user:
                raise ServiceError(_Codes.BadIdentityTokenRejected)
            if session.processor is not None:
                session.processor.session = None
            self.session = None  # which makes asyncua move the subscriptions here
        session.login, session.processor = login, self
        return await super()._process_message(typeid, header, seqhdr, body)

    async def _log_in(self, session: Session, token: Any) -> Login:
        access = self._core.access
        if isinstance(token, ua.UserNameIdentityToken):
            password = self._password(session, token)
            if login := await access.log_in(token.UserName or "", password, self.host):
                return login
            raise ServiceError(_Codes.BadUserAccessDenied)
        absent = token is None or (isinstance(token, ua.ExtensionObject) and not token.Body)
        anonymous = absent or isinstance(token, ua.AnonymousIdentityToken)
        if not anonymous or access.role(Login()) == "none":
            raise ServiceError(_Codes.BadIdentityTokenRejected)
        return Login()

    def _password(self, session: Session, token: Any) -> str:
        identity = self._core.access.identity
        if not token.EncryptionAlgorithm:
            if self.mode != ua.MessageSecurityMode.SignAndEncrypt:
                raise ServiceError(_Codes.BadIdentityTokenRejected)  # it has come in the clear
            return bytes(token.Password or b"").decode(errors="replace")
        try:
            assert identity is not None
            decrypt, block = _DECRYPT[token.EncryptionAlgorithm], identity.key.key_size // 8
            starts = range(0, min(len(token.Password), 4 * block), block)
            secret = b"".join(
                decrypt(identity.key, token.Password[at : at + block]) for at in starts
            )
        except Exception:
            raise ServiceError(_Codes.BadIdentityTokenInvalid) from None
        # asyncua does not compare the nonce, so a recorded login could be replayed.
        password, nonce = secret[4 : -len(session.nonce)], secret[-len(session.nonce) :]
        if not hmac.compare_digest(nonce, session.nonce):
            raise ServiceError(_Codes.BadIdentityTokenInvalid)
        return password.decode(errors="replace")

    def _start_write(
        self, session: Session, is_call: bool, header: Any, seqhdr: Any, body: Any
    ) -> None:
        if session.login is None or not session.is_activated():
            raise ServiceError(_Codes.BadSessionNotActivated)
        session.touch()
        writer = Writer(f"opcua {session.login.user or 'anonymous'}@{self.host}", session.may_write)
        if is_call:
            items = struct_from_binary(ua.CallParameters, body).MethodsToCall
        else:
            items = struct_from_binary(ua.WriteParameters, body).NodesToWrite
        check_count(items)
        submit = self._core.writer.call if is_call else self._core.writer.write
        reply = asyncio.create_task(self._reply(submit(writer, items), is_call, header, seqhdr))
        self._replies.add(reply)
        reply.add_done_callback(self._replies.discard)

    async def _reply(
        self, codes: Awaitable[list[int]], is_call: bool, header: Any, seqhdr: Any
    ) -> None:
        statuses = [ua.StatusCode(code) for code in await codes]
        response = ua.CallResponse() if is_call else ua.WriteResponse()
        response.Results = [ua.CallMethodResult(each) for each in statuses] if is_call else statuses
        self.send_response(header.RequestHandle, seqhdr, response)

    async def _session_watchdog_loop(self) -> None:
        """Nothing: the session times itself out, and the server's tick closes the connection."""

    async def close(self) -> None:
        self._publish_requests.clear()
        if self.session is not None:
            self.session.processor = None
        await super().close()
