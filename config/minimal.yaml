# One sensor, served over Modbus TCP. Its distance in mm is a float32 in registers 12 and 13.
#
# Without hardware:  sensor-bridge simulate config/minimal.yaml
# and beside it:     sensor-bridge run config/minimal.yaml
version: 1

modbus:
  listen: 127.0.0.1:5020      # for the plant: 0.0.0.0:502

lines:
  saw:
    port: /tmp/sensor-bridge/saw   # for real hardware, a name from `sensor-bridge ports`
    sensors:
      left: {model: ft80-rla-500, slot: 1}
