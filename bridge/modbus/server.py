"""Accepts Modbus clients, and keeps their number and their idle time bounded."""

import asyncio
import ipaddress
import socket

from bridge.config import Config
from bridge.core.gate import Writer
from bridge.listening import Client
from bridge.modbus.connection import Connection, Listener
from bridge.modbus.handshake import Handshakes
from bridge.modbus.reads import RegisterMap
from bridge.modbus.writes import RegisterWriter
from bridge.model import clock
from bridge.plant import Plant

MOST_CONNECTIONS = 64
IDLE_S = 600


class ModbusServer:
    def __init__(self, plant: Plant, config: Config) -> None:
        assert config.modbus is not None
        self._plant = plant
        self._connections: set[Connection] = set()
        self._keys: dict[int, str] = {}
        path = config.state_dir / f"modbus-{config.modbus.listen.port}.json"
        self._handshakes = Handshakes(path, lambda slot: self._keys.get(slot))
        self.writer = RegisterWriter(plant.gate, self._handshakes, config.modbus)
        self._server: asyncio.Server | None = None
        self.configure(config)

    def configure(self, config: Config) -> None:
        assert config.modbus is not None
        self.writer.settings = config.modbus
        self.registers = RegisterMap(self._plant.image, self._handshakes, config.modbus)
        self._keys = {spec.slot: f"{spec.slot} {spec.name}" for spec in config.derived} | {
            spec.slot: f"{spec.slot} {spec.name} {line.port.url}"
            for line in config.lines
            for spec in line.sensors
        }

    async def start(self, bound: socket.socket) -> None:
        factory = Listener(self).protocol_factory
        self._server = await asyncio.get_running_loop().create_server(factory, sock=bound)

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
        for connection in list(self._connections):
            connection.drop()

    def tick(self) -> None:
        for connection in list(self._connections):
            if clock.monotonic() - connection.active_at > IDLE_S:
                connection.drop()

    def clients(self) -> list[Client]:
        return [
            Client("Modbus", each.peer, "", each.since, self.writer_at(each.client).permitted)
            for each in self._connections
        ]

    def writer_at(self, client: str) -> Writer:
        address = ipaddress.ip_address(client) if client else None
        networks = self.writer.settings.writers
        return Writer(f"modbus {client}", any(address and address in each for each in networks))

    def welcome(self, connection: Connection) -> None:
        # A rebooted PLC leaves a dead connection behind, and must still get back in.
        if len(self._connections) >= MOST_CONNECTIONS:
            min(self._connections, key=lambda each: each.active_at).drop()
        self._connections.add(connection)

    def forget(self, connection: Connection) -> None:
        self._connections.discard(connection)
