"""asyncua's internal server, with our address space, sessions, endpoints and limits."""

from typing import Any
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.server.address_space import AttributeService, ViewService
from asyncua.server.internal_server import InternalServer
from asyncua.server.subscription_service import SubscriptionService

from bridge.config.values import Listen
from bridge.opcua import limits
from bridge.opcua.access import Access
from bridge.opcua.namespace import Namespace
from bridge.opcua.publisher import Publisher
from bridge.opcua.stack.session import Session
from bridge.opcua.stack.space import Space, StandardNodes
from bridge.opcua.writes import NodeWriter
from bridge.plant import Plant


class Core(InternalServer):
    def __init__(self, plant: Plant, access: Access) -> None:
        super().__init__()
        self.access = access
        self.namespace = Namespace(plant)
        self.publisher = Publisher(self.namespace)
        # The base class has tied these services to an address space of its own.
        self.aspace = self.isession.aspace = space = Space(self.namespace, self.publisher)
        self.attribute_service = AttributeService(space)
        self.view_service = ViewService(space)
        self.node_mgt_service = StandardNodes(space)
        self.subscription_service = SubscriptionService(space, iserver=self)
        self.isession.subscription_service = self.subscription_service
        self.writer = NodeWriter(self.namespace, plant.gate, space.__contains__)
        self.user_manager = None  # the default one makes `admin` with any password an admin
        self.allow_remote_admin = False
        self.max_subscriptions = limits.SUBSCRIPTIONS
        self.max_monitored_item_queue_size = limits.QUEUED_PER_ITEM
        self.max_unacked_messages_per_subscription = limits.UNACKNOWLEDGED_MESSAGES
        self.max_session_timeout_ms = limits.LONGEST_SESSION_TIMEOUT_S * 1000

    @property
    def sessions(self) -> list[Session]:
        return list(self._external_sessions.values())

    def item_count(self) -> int:
        subscriptions = self.subscription_service.subscriptions.values()
        return sum(len(each.monitored_item_srv) for each in subscriptions)

    def create_session(self, name: str, user: Any = None, external: bool = False) -> Session:
        return Session(self, name)

    async def get_endpoints(self, params: Any = None, sockname: Any = None) -> list[Any]:
        return self.access.endpoints(_reachable_url(params, sockname))

    def find_servers(self, params: Any, sockname: Any = None) -> list[ua.ApplicationDescription]:
        if params.ServerUris and self.access.application_uri not in params.ServerUris:
            return []
        return [self.access.application(_reachable_url(params, sockname))]


def _reachable_url(params: Any, sockname: Any) -> str:
    """The address that the client dialled, which holds behind NAT too; else the one it reached."""
    reached = Listen(sockname[0].removeprefix("::ffff:"), sockname[1])
    try:
        dialled = urlsplit(params.EndpointUrl or "")
        named = Listen(dialled.hostname or "0.0.0.0", dialled.port or reached.port)
    except ValueError:
        named = reached
    return f"opc.tcp://{reached if named.everywhere else named}"
