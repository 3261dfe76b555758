"""A JSON Schema of the file in its plain spelling, for editors."""

import warnings
from typing import Any

from bridge.config import sections
from bridge.core.catalog import example_spec
from bridge.drivers import FAMILIES
from bridge.drivers.family import Family
from bridge.model.point import Point, Type

Schema = dict[str, Any]


def json_schema() -> Schema:
    sensor = section_schema(sections.SensorSection, settings={"type": "object"})
    sensor["allOf"] = [_settings_rule(family) for family in FAMILIES.values()]
    line = section_schema(sections.LineSection, sensors=_named(sensor))
    line["required"].append("sensors")
    users = _named(section_schema(sections.UserSection))
    top = section_schema(
        sections.TopSection,
        modbus=_may_be_empty(section_schema(sections.ModbusSection)),
        opcua=_may_be_empty(section_schema(sections.OpcuaSection, users=users)),
        web=_may_be_empty(section_schema(sections.WebSection)),
        lines=_named(line),
        derived=_named(section_schema(sections.DerivedSection)),
    )
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "sensor-bridge configuration",
        **top,
        "required": ["lines"],
        "patternProperties": {"^x-": {}},
    }


def section_schema(section: type[sections.Section], **nested: Schema) -> Schema:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about defaults that are not JSON; those are dropped
        schema = section.model_json_schema()
    for key in schema["properties"].values():
        del key["title"]
        key.pop("default", None)
        if default := key.pop("x-default"):
            key["description"] += f". Default: {default}"
    del schema["title"]
    schema["properties"] |= nested
    return schema


def _named(schema: Schema) -> Schema:
    return {"type": "object", "additionalProperties": schema}


def _may_be_empty(schema: Schema) -> Schema:
    return schema | {"type": ["object", "null"]}


def _settings_rule(family: Family) -> Schema:
    points = family.driver.points(example_spec(family))
    keys = {
        each.name: _setting(each) for each in points if each.is_setting and not each.commissioning
    }
    return {
        "if": {"properties": {"model": {"enum": [each.name for each in family.models]}}},
        "then": {"properties": {"settings": {"properties": keys, "additionalProperties": False}}},
    }


def _setting(point: Point) -> Schema:
    schema: Schema = {"description": point.description}
    if point.choices:
        return schema | {"enum": [*point.choices, *point.choices.values()]}
    if point.type is Type.UINT16 and point.range:
        return schema | {"type": "integer", "minimum": point.range[0], "maximum": point.range[1]}
    # A length's range depends on the model and its calibration, and is left to `check`.
    return schema | {"type": {Type.BOOL: "boolean", Type.TEXT: "string"}.get(point.type, "number")}
