"""Print the documented interface of the Airlane that Python imports: Python names, commands, protos and web routes.

At a release, save it as tests/fixtures/interface-N.txt, and tests/test_compatibility.py holds later code to it.
Under each [section], a line is a call, `name(parameters)`, with `=` after those that may be left out, or a set,
`name: item, item`.
"""

import ast
import asyncio
import enum
import importlib
import inspect
import pkgutil
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, Protocol, get_args, get_type_hints

import typer
from google.protobuf import descriptor_pb2

from airlane.cli.main import app
from core.wire import generated
from uss_server.web.app import start_web
from uss_server.web.views import Views

PACKAGES = ("core.formats", "core.maps")
MODULES = (
    "airlane.local_uss",
    "core.aircraft",
    "core.airspace.airspace",
    "core.airspace.city",
    "core.area_bookings",
    "core.errors",
    "core.flights",
    "core.geo",
    "core.intents",
    "core.planning.planner",
    "core.requests",
    "core.zones",
    "operator_client",
    "uss_server.f3548.settings",
    "uss_server.live.traffic",
    "uss_server.server",
    "uss_server.settings",
    "uss_server.web.replay",
)
INTERNAL = {
    "Airspace": {"conflicts", "graph", "grid", "junctions"},
    "Planner": {"budget", "closures", "joins", "preemption", "reservations", "searcher"}
    | {"answer", "look_at", "query", "reserved", "resume", "suspend"},
    "Server": {"desk", "participant", "replica", "writer"},
    "Traffic": {"planning_from", "routine_reports_only"},
    "uss_server.live.traffic": {"Ask"},
}
"""Names with no underscore that are for Airlane's own use, by class or module."""
OURS = ("airlane", "core", "operator_client", "uss_server")
PROTOCOL_METHODS = ("__aenter__", "__call__", "__enter__", "__getitem__", "__iter__", "__len__")


def interface(*, with_imports: bool = False) -> str:
    """`with_imports` also lists what a module merely imports, which is how a name that has moved stays available."""
    sections = {name: _module(name, with_imports) for name in _module_names()}
    sections["commands"] = _command("airlane", typer.main.get_command(app))
    sections["protos"] = _protos()
    sections["routes"] = iter(asyncio.run(_routes()))
    texts = {name: "".join(f"{line}\n" for line in lines) for name, lines in sections.items()}
    return "\n".join(f"[{name}]\n{text}" for name, text in texts.items() if text)


def _module_names() -> list[str]:
    names = list(MODULES)
    for package in PACKAGES:
        names += [
            found.name for found in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}.")
        ]
    return sorted(names)


def _module(name: str, with_imports: bool) -> Iterator[str]:
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return  # An earlier release did not have it yet.
    own = {*getattr(module, "__all__", ()), *_bound_names(ast.parse(inspect.getsource(module)).body)}
    names = _public({*(vars(module) if with_imports else own)} - INTERNAL.get(name, set()))
    yield from _set("names", names)
    for public in names:
        value = getattr(module, public)
        if str(getattr(value, "__module__", "")).split(".")[0] in OURS:
            if inspect.isclass(value):
                yield from _class(public, value)
            elif inspect.isfunction(inspect.unwrap(value)):
                yield _call(public, value)


def _bound_names(statements: Iterable[ast.stmt]) -> Iterator[str]:
    for statement in statements:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield statement.name
        elif isinstance(statement, ast.Assign | ast.AnnAssign) and "TypeVar(" not in ast.unparse(statement):
            for target in statement.targets if isinstance(statement, ast.Assign) else [statement.target]:
                yield from (node.id for node in ast.walk(target) if isinstance(node, ast.Name))


def _class(name: str, kind: Any) -> Iterator[str]:
    if issubclass(kind, enum.Enum):
        yield from _set(f"{name} members", [f"{key}={member.value}" for key, member in kind.__members__.items()])
    elif issubclass(kind, tuple) or (inspect.isfunction(kind.__init__) and Protocol not in kind.__bases__):
        yield _call(name, kind)
    if issubclass(kind, tuple):
        yield from _set(f"{name} unpacks to", [f"{len(kind._fields)} values"])
    if issubclass(kind, Exception):
        yield from _set(f"{name} is caught as", [base.__name__ for base in kind.__mro__[1:-3]])
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] in OURS]
    members = {member for base in ours for member in (*vars(base), *inspect.get_annotations(base), *_assigned(base))}
    members -= {*INTERNAL.get(name, ()), *getattr(kind, "__members__", ())}
    listed = _public(members) + [method for method in PROTOCOL_METHODS if method in members]
    methods = [member for member in listed if callable(getattr(kind, member, None))]
    yield from _set(f"{name} attributes", [member for member in listed if member not in methods])
    for method in methods:
        yield _call(f"{name}.{method}", getattr(kind, method))


def _assigned(kind: type) -> Iterator[str]:
    """The attributes that its methods set."""
    for function in filter(inspect.isfunction, vars(kind).values()):
        if function.__code__.co_filename == inspect.getfile(kind) and not hasattr(function, "__wrapped__"):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))):
                match node:
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        yield name


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    bare = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in signature.parameters.values()
        if one.name != "self"
    ]
    is_async = inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)
    return f"{'async ' if is_async else ''}{name}{inspect.Signature(bare)}".replace("=Ellipsis", "=")


def _command(name: str, command: Any) -> Iterator[str]:
    """A flag that takes a value is followed by `VALUE`."""
    arguments, flags, extras = [], [], []
    for one in command.params:
        if one.param_type_name == "argument":
            arguments.append(one.name.upper() + ("" if one.required else "="))
        else:
            for index, flag in enumerate(one.opts + one.secondary_opts):
                flags.append(flag + ("" if one.is_flag else " VALUE") + ("" if one.required and not index else "="))
        label = one.opts[0]
        extras += [f"{label} repeats"] if one.multiple or one.nargs == -1 else []
        extras += [f"{label} from ${one.envvar}"] if one.envvar else []
        extras += [f"{label} {choice}" for choice in _choices(get_type_hints(command.callback).get(one.name))]
    yield f"{name}({', '.join([*arguments, *['/'][: len(arguments)], *['*'][: len(flags)], *flags])})"
    yield from _set(f"{name} accepts", extras)
    for word, subcommand in sorted(getattr(command, "commands", {}).items()):
        yield from _command(f"{name} {word}", subcommand)


def _choices(hint: Any) -> list[str]:
    if isinstance(hint, enum.EnumType):
        return [str(member.value) for member in list[Any](hint)]
    return [hint] if isinstance(hint, str) else [choice for part in get_args(hint) for choice in _choices(part)]


def _protos() -> Iterator[str]:
    for found in pkgutil.iter_modules(generated.__path__, f"{generated.__name__}."):
        if found.name.endswith("_pb2"):
            serialized = importlib.import_module(found.name).DESCRIPTOR.serialized_pb
            file = descriptor_pb2.FileDescriptorProto.FromString(serialized)
            yield from _set(f"{file.name} declares", [one.name for one in file.message_type])
            yield from _types("", file.message_type, file.enum_type)
            for service in file.service:
                for rpc in service.method:
                    takes = f"takes {'stream ' * rpc.client_streaming}{_type_name(rpc.input_type)}"
                    returns = f"returns {'stream ' * rpc.server_streaming}{_type_name(rpc.output_type)}"
                    yield from _set(f"/{file.package}.{service.name}/{rpc.name}", [takes, returns])


def _types(prefix: str, messages: Iterable[Any], enums: Iterable[Any]) -> Iterator[str]:
    for one in enums:
        yield from _set(prefix + one.name, [f"{value.name}={value.number}" for value in one.value])
    for message in messages:
        yield from _set(prefix + message.name, [_field(message, field) for field in message.field])
        yield from _types(f"{prefix}{message.name}.", message.nested_type, message.enum_type)


def _field(message: Any, field: Any) -> str:
    label = "repeated " if field.label == field.LABEL_REPEATED else ""
    if field.HasField("oneof_index"):
        label = "optional " if field.proto3_optional else f"oneof {message.oneof_decl[field.oneof_index].name} "
    kind = _type_name(field.type_name) or field.Type.Name(field.type).removeprefix("TYPE_").lower()
    return f"{label}{kind} {field.name}={field.number}"


def _type_name(full_name: str) -> str:
    return full_name.removeprefix(".airlane.v1.")


async def _routes() -> list[str]:
    """Those that a running page resolves. It is given no USS, since nothing is asked of it."""
    no_uss: Any = type("NoUss", (), {"call": None})
    page = await start_web("127.0.0.1", 0, no_uss)
    paths: dict[str, set[str]] = {}
    for route in page._runner.app.router.routes():
        template = route.resource.canonical if route.resource else ""
        paths.setdefault(route.method, set()).update(template.format(view=view) for view in Views.NAMES)
    await page.close()
    return [line for method in sorted(paths) for line in _set(method, sorted(paths[method]))]


def _public(names: Iterable[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("_"))


def _set(name: str, items: list[str]) -> Iterator[str]:
    if items:
        yield f"{name}: {', '.join(items)}"


if __name__ == "__main__":
    print(interface(), end="")
