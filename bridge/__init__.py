"""Serves serial optical distance sensors over Modbus TCP and OPC UA."""

__version__ = "0.1.0"
