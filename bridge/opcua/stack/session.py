"""A client's session: unguessable, bounded, and confined to its own subscriptions."""

import secrets
from typing import TYPE_CHECKING, Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession, SessionState

from bridge.opcua import limits
from bridge.opcua.access import Login
from bridge.opcua.stack.monitoring import Items

if TYPE_CHECKING:
    from bridge.opcua.stack.core import Core

_Codes = ua.StatusCodes
_SLOWEST_PUBLISHING_MS = 3_600_000
# What a client that may not write is told about these attributes.
_READ_ONLY = {
    ua.AttributeIds.UserAccessLevel: ua.Variant(1, ua.VariantType.Byte),
    ua.AttributeIds.UserExecutable: ua.Variant(False),
}


def check_count(operations: list[Any] | None) -> None:
    if not operations:
        raise ServiceError(_Codes.BadNothingToDo)
    if len(operations) > limits.NODES_PER_REQUEST:
        raise ServiceError(_Codes.BadTooManyOperations)


class Session(InternalSession):
    def __init__(self, core: "Core", name: str) -> None:
        super().__init__(core, core.aspace, core.subscription_service, name)
        self.external = True
        self.auth_token = ua.ByteStringNodeId(secrets.token_bytes(32))  # asyncua counts them up
        self.login: Login | None = None
        self.certificate: bytes | None = None  # of the channel that created it
        self.mode = ua.MessageSecurityMode.Invalid
        self.processor: Any = None  # None while its client is away
        core.register_external_session(self)

    @property
    def closed(self) -> bool:
        return bool(self.state == SessionState.Closed)

    @property
    def active_at(self) -> float:
        return float(self._last_activity)

    @property
    def may_write(self) -> bool:
        return self.login is not None and self.iserver.access.role(self.login) == "write"

    def activate_session(self, params: Any, peer_certificate: bytes | None) -> Any:
        params.UserIdentityToken = ua.AnonymousIdentityToken()  # the processor has checked it
        return super().activate_session(params, peer_certificate)

    async def close_session(self, delete_subs: bool = True) -> None:
        await super().close_session(True)  # no other session could take them over

    async def read(self, params: Any) -> list[ua.DataValue]:
        check_count(params.NodesToRead)
        results: list[ua.DataValue] = self.iserver.attribute_service.read(params)
        if not self.may_write:
            for at, item in enumerate(params.NodesToRead):
                if item.AttributeId in _READ_ONLY and results[at].StatusCode.is_good():
                    results[at] = ua.DataValue(_READ_ONLY[item.AttributeId])
        return results

    async def browse(self, params: Any) -> Any:
        check_count(params.NodesToBrowse)
        return await super().browse(params)

    async def translate_browsepaths_to_nodeids(self, params: Any) -> Any:
        check_count(params)
        return await super().translate_browsepaths_to_nodeids(params)

    async def create_subscription(
        self, params: Any, callback: Any, request_callback: Any = None
    ) -> Any:
        wanted_ms = params.RequestedPublishingInterval
        params.RequestedPublishingInterval = (
            min(wanted_ms, _SLOWEST_PUBLISHING_MS)
            if wanted_ms > limits.FASTEST_PUBLISHING_MS  # false for NaN too
            else limits.FASTEST_PUBLISHING_MS
        )
        result = await super().create_subscription(params, callback, request_callback)
        subscription = self.subscription_service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = Items(subscription, self.aspace, self.iserver.item_count)
        return result

    def subscription_ids(self) -> list[int]:
        subscriptions = self.subscription_service.subscriptions
        return [key for key, each in subscriptions.items() if each.session_id == self.session_id]

    def _own(self, subscription_id: int) -> int:
        """asyncua lets any session reach any subscription. Another's id becomes an unknown one."""
        subscription = self.subscription_service.subscriptions.get(subscription_id)
        return subscription_id if subscription and subscription.session_id == self.session_id else 0

    def _confined(self, params: Any) -> Any:
        params.SubscriptionId = self._own(params.SubscriptionId)
        return params

    async def create_monitored_items(self, params: Any) -> Any:
        check_count(params.ItemsToCreate)
        await self.iserver.publisher.catch_up()
        return await super().create_monitored_items(self._confined(params))

    async def modify_monitored_items(self, params: Any) -> Any:
        check_count(params.ItemsToModify)
        return await super().modify_monitored_items(self._confined(params))

    async def delete_monitored_items(self, params: Any) -> Any:
        return await super().delete_monitored_items(self._confined(params))

    async def set_monitoring_mode(self, params: Any) -> Any:
        return await super().set_monitoring_mode(self._confined(params))

    def modify_subscription(self, params: Any) -> Any:
        return super().modify_subscription(self._confined(params))

    def republish(self, params: Any) -> Any:
        message = super().republish(self._confined(params))
        if not message.NotificationData:  # asyncua would send an empty one, and clients ask again
            raise ServiceError(_Codes.BadMessageNotAvailable)
        return message

    async def set_publishing_mode(self, params: Any) -> Any:
        params.SubscriptionIds = [self._own(each) for each in params.SubscriptionIds or []]
        return await super().set_publishing_mode(params)

    async def delete_subscriptions(self, ids: list[int]) -> Any:
        return await super().delete_subscriptions([self._own(each) for each in ids or []])

    def publish(self, acks: Any = None) -> Any:
        if not (own := self.subscription_ids()):
            raise ServiceError(_Codes.BadNoSubscription)
        return len(own), super().publish([self._confined(ack) for ack in acks or []])[1]

    async def transfer_subscriptions(self, params: Any, callback: Any) -> Any:
        """asyncua hands any subscription to any session, and half of it stays on the old
        connection. Told that it is gone, a client creates it anew."""
        gone = ua.StatusCode(_Codes.BadSubscriptionIdInvalid)
        return [ua.TransferResult(StatusCode=gone) for _ in params.SubscriptionIds or []]
