"""Takes an adapter's echo of our own telegram out of what is received. No I/O."""

from bridge.model.spec import Switch


class EchoFilter:
    """`auto` drops the echo if the input starts with it; no reply starts with its whole request.
    `on` passes nothing until the echo has come. `off` passes everything."""

    def __init__(self, mode: Switch) -> None:
        self._mode = mode
        self._expected = b""
        self._held = b""
        self.seen = False

    def expect(self, sent: bytes) -> None:
        self._expected = b"" if self._mode == "off" else sent
        self._held = b""

    def without_echo(self, data: bytes) -> bytes:
        expected = self._expected
        if not expected:
            return data
        data, self._held = self._held + data, b""
        if self._mode == "on":
            if expected not in data:
                self._held = data[-len(expected) :]
                return b""
            data = data[data.index(expected) :]
        elif len(data) < len(expected) and expected.startswith(data):
            self._held = data
            return b""
        self._expected = b""
        self.seen |= data.startswith(expected)
        return data.removeprefix(expected)
