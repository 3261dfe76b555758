"""Monitored items with a deadband that works.

asyncua compares each sample with the one before, so a slow ramp never notifies; it swallows a
change to Bad; and it has no percent deadband. Here the reference is the last value reported.
"""

import logging
import math
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService

from bridge.opcua import limits
from bridge.opcua.names import NAMESPACE_INDEX

_Codes = ua.StatusCodes
# Without this parent, a placeholder would hold on to each subscription's logger.
logging.getLogger(MonitoredItemService.__module__)


class _BadFilter(Exception):
    def __init__(self, status: int) -> None:
        self.status = ua.StatusCode(status)


class Items(MonitoredItemService):
    def __init__(self, subscription: Any, space: Any, total: Callable[[], int]) -> None:
        super().__init__(subscription, space)
        # asyncua makes a logger for each subscription, and `logging` keeps those for ever.
        logging.root.manager.loggerDict.pop(self.logger.name, None)
        self._total = total
        self._deadbands: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self._monitored_items)

    async def create_monitored_items(self, params: Any) -> list[ua.MonitoredItemCreateResult]:
        room = limits.MONITORED_ITEMS - self._total()
        results = []
        for item in params.ItemsToCreate:
            try:
                if room <= 0:
                    raise _BadFilter(_Codes.BadTooManyMonitoredItems)
                result = await self._create(item)
                room -= result.StatusCode.is_good()
            except _BadFilter as bad:
                result = ua.MonitoredItemCreateResult(StatusCode=bad.status)
            results.append(result)
        return results

    async def _create(self, item: Any) -> ua.MonitoredItemCreateResult:
        watched, wanted = item.ItemToMonitor, item.RequestedParameters.Filter
        if watched.AttributeId == ua.AttributeIds.EventNotifier:
            if not isinstance(wanted, ua.EventFilter):
                raise _BadFilter(_Codes.BadMonitoredItemFilterInvalid)
            return self._create_events_monitored_item(item)
        deadband = self._deadband(watched.NodeId, wanted)
        result = await self._create_data_change_monitored_item(item)
        if deadband is not None and result.StatusCode.is_good():
            self._deadbands[result.MonitoredItemId] = deadband
        return result

    def _deadband(self, node_id: ua.NodeId, wanted: Any) -> float | None:
        """In the value's own unit."""
        # Not isinstance: asyncua decodes to another class than its ua.DataChangeFilter.
        if not getattr(wanted, "DeadbandType", None):
            return None
        size = float(wanted.DeadbandValue)
        if wanted.DeadbandType == ua.DeadbandType.Absolute and 0 <= size < math.inf:
            return size
        if wanted.DeadbandType != ua.DeadbandType.Percent or not 0 <= size <= 100:
            raise _BadFilter(_Codes.BadDeadbandFilterInvalid)
        range_id = ua.NodeId(f"{node_id.Identifier}.EURange", NAMESPACE_INDEX)
        span = self.aspace.read_attribute_value(range_id, ua.AttributeIds.Value).Value.Value
        if span is None:
            raise _BadFilter(_Codes.BadMonitoredItemFilterUnsupported)
        return float(span.High - span.Low) * size / 100

    def _modify_monitored_item(self, params: Any) -> ua.MonitoredItemModifyResult:
        item = self._monitored_items.get(params.MonitoredItemId)
        wanted = params.RequestedParameters
        try:
            if item is None:
                raise _BadFilter(_Codes.BadMonitoredItemIdInvalid)
            deadband = self._deadband(item.read_value_id.NodeId, wanted.Filter)
        except _BadFilter as bad:
            return ua.MonitoredItemModifyResult(StatusCode=bad.status)
        self._deadbands.pop(params.MonitoredItemId, None)
        if deadband is not None:
            self._deadbands[params.MonitoredItemId] = deadband
        if item.callback_handle is not None or isinstance(wanted.Filter, ua.EventFilter):
            item.filter = wanted.Filter
        item.client_handle = wanted.ClientHandle
        item.queue_size = self._revise_queue_size(wanted.QueueSize)
        return ua.MonitoredItemModifyResult(
            RevisedSamplingInterval=self.isub.data.RevisedPublishingInterval,
            RevisedQueueSize=item.queue_size,
        )

    def _delete_monitored_items(self, item_id: int) -> ua.StatusCode:
        self._deadbands.pop(item_id, None)
        self.isub._triggered_datachanges.pop(item_id, None)
        item = self._monitored_items.get(item_id)
        if item is None or item.callback_handle is None:
            return super()._delete_monitored_items(item_id)
        # asyncua searches all items for each one that it deletes.
        self.aspace.delete_datachange_callback(item.callback_handle)
        del self._monitored_datachange[item.callback_handle], self._monitored_items[item_id]
        return ua.StatusCode()

    async def datachange_callback(self, handle: int, value: Any, error: Any = None) -> None:
        item_id = self._monitored_datachange[handle]
        item = self._monitored_items[item_id]
        if error or item.mode == ua.MonitoringMode.Disabled:
            return
        reported = item.mvalue.current_dvalue
        if reported is None or _worth_telling(reported, value, item, self._deadbands.get(item_id)):
            item.mvalue.current_dvalue = value
            notification = ua.MonitoredItemNotification(item.client_handle, value)
            await self.isub.enqueue_datachange_event(item_id, notification, item.queue_size)

    async def trigger_datachange(self, handle: int, node_id: ua.NodeId, attribute: int) -> None:
        """An item that is created or enabled again gets the present value."""
        self._monitored_items[self._monitored_datachange[handle]].mvalue.current_dvalue = None
        await super().trigger_datachange(handle, node_id, attribute)


def _worth_telling(old: Any, new: Any, item: Any, deadband: float | None) -> bool:
    if old.StatusCode != new.StatusCode:
        return True
    trigger = getattr(item.filter, "Trigger", ua.DataChangeTrigger.StatusValue)
    if trigger == ua.DataChangeTrigger.Status:
        return False
    before, now = old.Value.Value, new.Value.Value
    if deadband is not None and isinstance(before, int | float) and isinstance(now, int | float):
        return abs(now - before) > deadband
    by_time = trigger == ua.DataChangeTrigger.StatusValueTimestamp
    return bool(before != now or (by_time and old.SourceTimestamp != new.SourceTimestamp))
