"""The Modbus TCP server and its register map."""
