# A plant with every model. docs/configuration.md lists all keys.
version: 1

# A server whose section is absent is off.
modbus:
  listen: 0.0.0.0:502
  writers: [192.0.2.10, 192.0.2.64/28]   # who may write; without it, nobody
  word_order: high_first                 # or low_first
  bad_value: nan                         # or hold, or a number

opcua:
  listen: 0.0.0.0:4840
  security: [sign_and_encrypt]           # sign and none must be asked for
  anonymous: read                        # none, read or write
  # users:
  #   scada: {password_hash: "from sensor-bridge hash-password", role: write}

web:
  listen: 127.0.0.1:8080

lines:
  # One RS485 bus. FT 80 and BOD 26K speak the same protocol, so they may share it.
  saw:
    port: /dev/serial/by-id/usb-FTDI_USB-RS485_Cable_FT0001-if00-port0
    sensors:
      # The slot alone decides the registers, and the name alone the NodeIds.
      left: {model: ft80-rla-500, address: 1, slot: 1, interval: 20ms}
      right:
        model: ft80-rla-500
        address: 2
        slot: 2
        interval: 20ms
        calibrate: [[300.0, 301.2], [700.0, 699.5]]   # [shown, true]; one pair is an offset
        settings: {averaging: 10}   # applied at every connect, only where the sensor differs
      edge: {model: bod26k-lbr04, address: 3, slot: 3}
      stack: {model: bod26k-lbr05, address: 4, slot: 4}

  # The FR 85 has nine data bits, so it needs a bus of its own and an adapter that can send them.
  crane:
    port: /dev/serial/by-id/usb-FTDI_USB-RS485_Cable_FT0002-if00-port0
    baud: 57600                          # some are delivered at 62500
    sensors:
      trolley: {model: fr85, address: 222, slot: 5}

  # RS232 is point to point. Use socket://host:port or rfc2217://host:port for a serial server.
  press:
    port: /dev/serial/by-id/usb-FTDI_US232R_FT0003-if00-port0
    sensors:
      ram:
        model: oadm13t7480
        slot: 6
        stream: true                     # every record goes into the statistics
        settings: {scale: H}             # steps of 0.01 mm

  # A wenglor poll takes 2.6 s, and its value has no unit until two pairs give it one.
  silo:
    port: /dev/serial/by-id/usb-FTDI_US232R_FT0004-if00-port0
    sensors:
      level: {model: wenglor, slot: 7, calibrate: [[0, 100], [1000, 600]]}

derived:
  board: {slot: 10, kind: thickness, of: [left, right], gap_mm: 1000}
