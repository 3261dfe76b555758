"""Describes the nodes of one object (a sensor, a type, a line) from its points and commands."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from asyncua import ua

from bridge.model.point import Command, Group, Point, Type
from bridge.opcua.names import MODBUS_ONLY, NAMESPACE_INDEX
from bridge.opcua.values import variant_type

Ids = ua.ObjectIds

_FOLDERS = (Group.SETTINGS, Group.IDENTITY, Group.DIAGNOSTICS)
_UNITS_URI = "http://www.opcfoundation.org/UA/units/un/cefact"
# UN/CEFACT codes, from which OPC UA makes its unit ids.
_UNITS = {
    "mm": ("MMT", "millimetre"),
    "um": ("4H", "micrometre"),
    "mA": ("4K", "milliampere"),
    "ms": ("C26", "millisecond"),
}


def own_id(identifier: str) -> ua.NodeId:
    return ua.NodeId(identifier, NAMESPACE_INDEX)


@dataclass(slots=True)
class Node:
    identifier: str
    name: str
    node_class: ua.NodeClass
    parent: str | int  # ours by its identifier, a standard node by its number
    reference: int  # the type of the reference from the parent
    type_definition: str | int = 0
    description: str = ""
    data_type: int = 0
    constant: Any = None  # the Variant of a property
    writable: bool = False
    modelling_rule: int = 0
    children: list["Node"] = field(default_factory=list)

    @property
    def browse_name(self) -> ua.QualifiedName:
        standard = self.reference == Ids.HasProperty
        return ua.QualifiedName(self.name, 0 if standard else NAMESPACE_INDEX)

    def add(self, suffix: str, node_class: ua.NodeClass, reference: int, **details: Any) -> "Node":
        identifier = details.pop("identifier", f"{self.identifier}.{suffix}")
        child = Node(identifier, suffix, node_class, self.identifier, reference, **details)
        self.children.append(child)
        return child

    def walk(self) -> Iterable["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


def add_members(owner: Node, points: Iterable[Point], commands: Iterable[Command] = ()) -> Node:
    folders: dict[Group, Node] = {}
    for point in points:
        if point.name in MODBUS_ONLY:
            continue
        if point.group in _FOLDERS and point.group not in folders:
            folders[point.group] = owner.add(
                point.group.value,
                ua.NodeClass.Object,
                Ids.HasComponent,
                type_definition=Ids.FolderType,
            )
        _add_variable(folders.get(point.group, owner), f"{owner.identifier}.{point.name}", point)
    for command in commands:
        description = f"{command.description} (code {command.code})"
        owner.add(command.name, ua.NodeClass.Method, Ids.HasComponent, description=description)
    return owner


def _add_variable(parent: Node, identifier: str, point: Point) -> None:
    variable = parent.add(
        point.name,
        ua.NodeClass.Variable,
        Ids.HasComponent,
        identifier=identifier,
        type_definition=Ids.BaseDataVariableType,
        description=point.description,
        data_type=variant_type(point).value,
        writable=point.writable,
    )

    def add_property(name: str, data_type: int, value: Any) -> None:
        variable.add(
            name,
            ua.NodeClass.Variable,
            Ids.HasProperty,
            type_definition=Ids.PropertyType,
            data_type=data_type,
            constant=ua.Variant(value),
        )

    if point.choices:
        variable.type_definition = Ids.MultiStateValueDiscreteType
        labels = [
            ua.EnumValueType(code, ua.LocalizedText(label), ua.LocalizedText(label))
            for code, label in point.choices.items()
        ]
        add_property("EnumValues", Ids.EnumValueType, labels)
        add_property("ValueAsText", Ids.LocalizedText, None)
    elif point.range and point.type is not Type.BOOL:
        variable.type_definition = Ids.AnalogItemType
        low, high = point.range
        add_property("EURange", Ids.Range, ua.Range(0.0 if point.zero_means else low, high))
        if point.unit:
            code, name = _UNITS[point.unit]
            unit_id = int.from_bytes(code.encode())
            texts = ua.LocalizedText(point.unit), ua.LocalizedText(name)
            information = ua.EUInformation(_UNITS_URI, unit_id, *texts)
            add_property("EngineeringUnits", Ids.EUInformation, information)
