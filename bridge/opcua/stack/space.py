"""asyncua's address space, with the bridge's namespace answered on demand."""

from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, NodeManagementService

from bridge.opcua.names import NAMESPACE_INDEX
from bridge.opcua.namespace import Namespace
from bridge.opcua.nodes import Ids, Node, own_id
from bridge.opcua.publisher import Publisher

_Attribute, _Kind = ua.AttributeIds, ua.VariantType
_READ, _READ_WRITE = 1, 3
_SHARED = {
    name: getattr(ua.NodeAttributesMask, name)
    for name in (
        *("AccessLevel", "UserAccessLevel", "WriteMask", "UserWriteMask", "Historizing"),
        *("ArrayDimensions", "ValueRank", "DataType", "MinimumSamplingInterval", "Description"),
    )
}


def _ours(node_id: ua.NodeId) -> bool:
    return node_id.NamespaceIndex == NAMESPACE_INDEX and isinstance(node_id.Identifier, str)


def _node_id(reference: str | int) -> ua.NodeId:
    return own_id(reference) if isinstance(reference, str) else ua.NodeId(reference)


class Space(AddressSpace):
    def __init__(self, namespace: Namespace, publisher: Publisher) -> None:
        super().__init__()
        self._namespace = namespace
        self._publisher = publisher

    def link_roots(self) -> None:
        for root in self._namespace.roots:
            self[_node_id(root.parent)].references.append(self._reference(root.reference, root))

    def __contains__(self, node_id: ua.NodeId) -> bool:
        if _ours(node_id):
            name = node_id.Identifier
            return bool(self._namespace.point(name) or self._namespace.node(name))
        return node_id in self._nodes

    def __getitem__(self, node_id: ua.NodeId) -> NodeData:
        if (data := self.get(node_id)) is None:
            raise KeyError(node_id)
        return data

    def get(self, node_id: ua.NodeId) -> NodeData | None:
        """For our nodes only the references are filled in, which is what browsing uses."""
        if not _ours(node_id):
            return self._nodes.get(node_id)
        if (node := self._namespace.node(node_id.Identifier)) is None:
            return None
        data = NodeData(node_id)
        data.references = [self._reference(child.reference, child) for child in node.children]
        data.references.append(self._reference(node.reference, node.parent, forward=False))
        for kind, target in (
            (Ids.HasTypeDefinition, node.type_definition),
            (Ids.HasModellingRule, node.modelling_rule),
        ):
            if target:
                data.references.append(self._reference(kind, target))
        return data

    def _reference(
        self, kind: int, target: Node | str | int, forward: bool = True
    ) -> ua.ReferenceDescription:
        node = self._namespace.node(target) if isinstance(target, str) else target
        reference = ua.ReferenceDescription(ReferenceTypeId=ua.NodeId(kind), IsForward=forward)
        if isinstance(node, Node):
            reference.NodeId = own_id(node.identifier)
            reference.BrowseName, reference.NodeClass = node.browse_name, node.node_class
            reference.TypeDefinition = _node_id(node.type_definition)
        else:
            reference.NodeId = ua.NodeId(node)
            reference.BrowseName, reference.NodeClass = (
                self.read_attribute_value(reference.NodeId, attribute).Value.Value
                for attribute in (_Attribute.BrowseName, _Attribute.NodeClass)
            )
        reference.DisplayName = ua.LocalizedText(reference.BrowseName.Name)
        return reference

    def read_attribute_value(self, node_id: ua.NodeId, attribute: int) -> ua.DataValue:
        if not _ours(node_id):
            return super().read_attribute_value(node_id, attribute)
        if attribute == _Attribute.Value:
            return self._namespace.value(node_id.Identifier)
        if (node := self._namespace.node(node_id.Identifier)) is None:
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown))
        if (found := _attributes(node).get(attribute)) is None:
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadAttributeIdInvalid))
        return ua.DataValue(ua.Variant(*found))

    def add_datachange_callback(
        self, node_id: ua.NodeId, attribute: int, callback: Any
    ) -> tuple[ua.StatusCode, int]:
        if not _ours(node_id):
            return super().add_datachange_callback(node_id, attribute, callback)  # type: ignore[no-any-return]
        status = self.read_attribute_value(node_id, attribute).StatusCode
        if status.value in (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadAttributeIdInvalid):
            return status, 0
        self._datachange_callback_counter += 1
        if attribute == _Attribute.Value:
            self._publisher.watch(node_id.Identifier, self._datachange_callback_counter, callback)
        return ua.StatusCode(), self._datachange_callback_counter

    def delete_datachange_callback(self, handle: int) -> None:
        if not self._publisher.unwatch(handle):
            super().delete_datachange_callback(handle)


class StandardNodes(NodeManagementService):
    """Builds the 6,000 standard nodes with one object for each attribute that many have alike,
    which saves a sixth of the daemon's memory. No client can change an attribute."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._shared: dict[tuple[str, Any], Any] = {}

    def _add_node_attr(
        self, source: Any, node: NodeData, name: str, *more: Any, **keys: Any
    ) -> None:
        if name not in _SHARED or not source.SpecifiedAttributes & _SHARED[name]:
            super()._add_node_attr(source, node, name, *more, **keys)
            return
        attribute, key = getattr(_Attribute, name), (name, repr(getattr(source, name)))
        if key not in self._shared:
            super()._add_node_attr(source, node, name, *more, **keys)
            self._shared[key] = node.attributes[attribute]
        node.attributes[attribute] = self._shared[key]


def _attributes(node: Node) -> dict[int, tuple[Any, ua.VariantType]]:
    attributes = {
        _Attribute.NodeId: (own_id(node.identifier), _Kind.NodeId),
        _Attribute.NodeClass: (node.node_class, _Kind.Int32),
        _Attribute.BrowseName: (node.browse_name, _Kind.QualifiedName),
        _Attribute.DisplayName: (ua.LocalizedText(node.name), _Kind.LocalizedText),
        _Attribute.Description: (ua.LocalizedText(node.description), _Kind.LocalizedText),
        _Attribute.WriteMask: (0, _Kind.UInt32),
        _Attribute.UserWriteMask: (0, _Kind.UInt32),
    }
    if node.node_class == ua.NodeClass.Object:
        return attributes | {_Attribute.EventNotifier: (0, _Kind.Byte)}
    if node.node_class == ua.NodeClass.ObjectType:
        return attributes | {_Attribute.IsAbstract: (False, _Kind.Boolean)}
    if node.node_class == ua.NodeClass.Method:
        executable = not node.modelling_rule, _Kind.Boolean
        return attributes | dict.fromkeys(
            (_Attribute.Executable, _Attribute.UserExecutable), executable
        )
    is_list = node.constant is not None and node.constant.is_array
    access = _READ_WRITE if node.writable else _READ, _Kind.Byte
    return attributes | {
        _Attribute.DataType: (ua.NodeId(node.data_type), _Kind.NodeId),
        _Attribute.ValueRank: (1 if is_list else -1, _Kind.Int32),
        _Attribute.ArrayDimensions: ([0] if is_list else [], _Kind.UInt32),
        _Attribute.AccessLevel: access,
        _Attribute.UserAccessLevel: access,
        _Attribute.MinimumSamplingInterval: (0.0, _Kind.Double),
        _Attribute.Historizing: (False, _Kind.Boolean),
    }
