import gc
import weakref
from types import SimpleNamespace

from bridge.opcua.stack.monitoring import Items


def test_a_subscription_leaves_no_logger_behind():
    items = Items(SimpleNamespace(data=SimpleNamespace(SubscriptionId=78)), None, lambda: 0)
    logger = weakref.ref(items.logger)
    del items
    gc.collect()
    assert logger() is None
