from dataclasses import replace
from pathlib import Path

from bridge.config.loader import parse_config
from bridge.drivers import MODELS, family_of
from bridge.model.spec import SensorSpec

MODEL_OF = {"ft80": "ft80-rla-500", "fr85": "fr85", "oadm": "oadm13t7480", "wenglor": "wenglor"}


def sensor_spec(family, **changes):
    model = MODELS[MODEL_OF.get(family, family)]
    address = family_of(model).factory_address
    return replace(SensorSpec("s", model, 1, address, model.range_mm), **changes)


def port_spec(spec, **changes):
    return replace(family_of(spec.model).port("/unused"), **{"char_gap_s": 0.0} | changes)


def config_from(text):
    return parse_config(text, Path("plant.yaml"))


def one_sensor(family, sensor="", line="", port="$tmp/line", interval="10ms"):
    """`lines:` with the sensor `s` in slot 1. The timeout allows for a busy test machine."""
    keys = [f"model: {MODEL_OF[family]}", "slot: 1", f"interval: {interval}", sensor]
    if family == "wenglor":
        keys.append("calibrate: [[0, 0], [1000, 1000]]")
        line += "" if "char_gap" in line else "\n    char_gap: 0"
    return f"""
lines:
  line:
    port: {port}
    timeout: 150ms
    {line}
    sensors:
      s: {{{", ".join(filter(None, keys))}}}
"""
