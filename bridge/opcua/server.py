"""Starts the OPC UA server, and keeps its clients within their limits and rights."""

import asyncio
import socket
from datetime import UTC, datetime

from asyncua import Server, ua

from bridge import __version__
from bridge.config import Config
from bridge.listening import Client
from bridge.model import clock
from bridge.opcua import limits
from bridge.opcua.access import PRODUCT, Access
from bridge.opcua.names import NAMESPACE, NAMESPACE_INDEX
from bridge.opcua.stack.channel import Channel
from bridge.opcua.stack.core import Core
from bridge.plant import Plant

_OPERATION_LIMITS = (
    "MaxNodesPerRead",
    "MaxNodesPerWrite",
    "MaxNodesPerMethodCall",
    "MaxNodesPerBrowse",
    "MaxNodesPerTranslateBrowsePathsToNodeIds",
    "MaxMonitoredItemsPerCall",
)


class OpcuaServer:
    def __init__(self, plant: Plant, config: Config) -> None:
        self._access = Access(config)
        self._core = Core(plant, self._access)
        self._channels: set[Channel] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._server: asyncio.Server | None = None

    def configure(self, config: Config) -> None:
        self._core.namespace.configure()
        self._core.publisher.configure()
        self._access.configure(config)

    async def start(self, bound: socket.socket) -> None:
        await self._describe_server(Server(iserver=self._core))
        self._core.aspace.link_roots()
        await self._core.start()
        self._tasks.add(asyncio.create_task(self._core.publisher.run()))
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Channel(self._core, self._channels, self._tasks), sock=bound
        )

    async def _describe_server(self, server: Server) -> None:
        await server.init()
        await server.set_application_uri(self._access.application_uri)
        index = await server.register_namespace(NAMESPACE)
        assert index == NAMESPACE_INDEX
        await server.set_build_info(
            f"urn:{PRODUCT}", PRODUCT, PRODUCT, __version__, __version__, datetime.now(UTC)
        )
        most = ua.Variant(limits.NODES_PER_REQUEST, ua.VariantType.UInt32)
        for name in _OPERATION_LIMITS:
            node = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}")
            await server.get_node(node).write_value(most)

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
        for channel in list(self._channels):
            channel.drop()
        for task in self._tasks:
            task.cancel()

    def tick(self) -> None:
        now = clock.monotonic()
        for channel in list(self._channels):
            if channel.has_session:
                channel.had_session_at = now
            if self._lost_its_right(channel):
                self._access.warn(f"disconnected {channel.processor.host}: no longer allowed")
                channel.drop(ua.StatusCodes.BadSecurityChecksFailed)
            elif now - channel.had_session_at > limits.WITHOUT_SESSION_S:
                channel.drop(ua.StatusCodes.BadTimeout)

    def _lost_its_right(self, channel: Channel) -> bool:
        """Its certificate was revoked, or a reload has removed its user or its mode."""
        processor, access = channel.processor, self._access
        if processor.certificate is not None and not access.trust.trusts(processor.certificate):
            return True
        login = processor.session.login if processor.session and channel.has_session else None
        if login is None:
            return False
        return access.role(login) == "none" or processor.mode not in access.modes

    def clients(self) -> list[Client]:
        return [
            Client(
                "OPC UA",
                channel.processor.host,
                session.login.user or "anonymous",
                channel.since,
                session.may_write,
            )
            for channel in self._channels
            if (session := channel.processor.session) and session.login and channel.has_session
        ]
