"""A protocol as one line for each field and call. Run it to list the installed one."""

import importlib
import pkgutil

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

from rowmesh_protos import v1


def installed():
    names = [each.name for each in pkgutil.iter_modules(v1.__path__) if each.name.endswith("_pb2")]
    modules = [importlib.import_module(f"{v1.__name__}.{name}") for name in names]
    return [FileDescriptorProto.FromString(each.DESCRIPTOR.serialized_pb) for each in modules]


def listing(files):
    lines = []
    for file in files:
        for message in file.message_type:
            lines += _fields(file.package, message)
        for service in file.service:
            lines += [
                f"{file.package}.{service.name}/{call.name}: "
                f"{'stream ' * call.client_streaming}{call.input_type} -> "
                f"{'stream ' * call.server_streaming}{call.output_type}"
                for call in service.method
            ]
    return lines


def _fields(scope, message):
    name = f"{scope}.{message.name}"
    for field in message.field:
        yield f"{name}.{field.name} = {field.number}: {_kind(message, field)}"
    for nested in message.nested_type:
        yield from _fields(name, nested)


def _kind(message, field):
    kind = field.type_name or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
    if field.proto3_optional:
        return f"optional {kind}"
    if field.HasField("oneof_index"):
        return f"{kind} in oneof {message.oneof_decl[field.oneof_index].name}"
    return f"repeated {kind}" if field.label == field.LABEL_REPEATED else kind


if __name__ == "__main__":
    print(*listing(installed()), sep="\n")
