from contextlib import contextmanager

from asyncua import ua
from asyncua.sync import Client

Kind = ua.VariantType


class Opcua:
    def __init__(self, client):
        self.client = client

    def node(self, name):
        return self.client.get_node(ua.NodeId(name, 2))

    def data(self, name):
        return self.node(name).read_data_value(raise_on_bad_status=False)

    def value(self, name):
        return self.node(name).read_value()

    def status(self, name):
        return self.data(name).StatusCode.name

    def run(self, coroutine):
        return self.client.tloop.post(coroutine)

    @property
    def raw(self):
        return self.client.aio_obj.uaclient

    def write_all(self, *items):
        values = [
            ua.WriteValue(ua.NodeId(name, 2), 13, Value=ua.DataValue(ua.Variant(value, kind)))
            for name, value, kind in items
        ]
        return [code.name for code in self.run(self.raw.write(ua.WriteParameters(values)))]

    def write(self, name, value, kind=None):
        return self.write_all((name, value, kind))[0]

    def call(self, sensor, command, *arguments):
        ids = ua.NodeId(sensor, 2), ua.NodeId(f"{sensor}.{command}", 2)
        request = ua.CallMethodRequest(*ids, [ua.Variant(each) for each in arguments])
        return self.run(self.raw.call([request]))[0].StatusCode.name

    def watch(self, name, deadband=None, kind=1):
        """A list that fills with the node's notifications."""
        watcher = _Watcher()
        subscription = self.run(self.client.aio_obj.create_subscription(50, watcher))
        node = self.node(name).aio_obj
        if deadband is None:
            self.run(subscription.subscribe_data_change(node, queuesize=100))
        else:
            self.run(subscription.deadband_monitor(node, deadband, kind, queuesize=100))
        return watcher.seen


class _Watcher:
    def __init__(self):
        self.seen = []

    def datachange_notification(self, node, value, data):
        self.seen.append(data.monitored_item.Value)


@contextmanager
def connected(port, security=None, user=None, password=None):
    client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=10)
    try:
        if security:
            client.set_security_string(security)
        if user:
            client.set_user(user)
            client.set_password(password)
        client.connect()
    except BaseException:
        client.tloop.stop()
        raise
    try:
        yield Opcua(client)
    finally:
        try:
            client.disconnect()
        except Exception:  # the test has had the server cut it off
            client.tloop.stop()
