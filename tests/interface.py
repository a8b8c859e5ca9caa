"""What a release promises. Run on a release, it prints tests/released/VERSION.json."""

import dataclasses
import inspect
import json
from enum import Enum
from functools import cached_property
from importlib import import_module

import click

import lyapdist as ld
from lyapdist.cli import main
from lyapdist.methods import get_stabilizer, stabilizer_names

DOCUMENTED = [
    "lyapdist.analysis.open_results",
    "lyapdist.formats.export.export_model",
    "lyapdist.methods.StabilizationResult",
    "lyapdist.methods.get_stabilizer",
]


def arguments(function):
    """Names in order, with "*" before keywords and "=" after those that have a default."""
    return [
        "*" * (one.kind == one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self" and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]


def describe(name, thing):
    if inspect.isclass(thing):
        is_record = dataclasses.is_dataclass(thing)
        yield name, arguments(thing) if is_record and name.startswith("ld.") else []
        for field in dataclasses.fields(thing) if is_record else ():
            yield f"{name}.{field.name}", []
        for key in dir(thing):
            member = getattr(thing, key)
            if not key.startswith("_") and isinstance(member, property | cached_property | Enum):
                yield f"{name}.{key}", []
            elif (
                not key.startswith("_")
                and inspect.isroutine(member)
                and hasattr(member, "__code__")
            ):
                yield f"{name}.{key}", arguments(member)
    else:
        yield name, arguments(thing) if callable(thing) else []


def commands(name, command):
    for parameter in command.get_params(click.Context(command)):
        if isinstance(parameter, click.Option):
            yield from (
                (f"{name} {flag}", []) for flag in parameter.opts + parameter.secondary_opts
            )
    yield name, []
    if isinstance(command, click.Group):
        for child in command.list_commands(None):
            yield from commands(f"{name} {child}", command.get_command(None, child))


def interface():
    found = dict(commands("lyapdist", main))
    for name in ld.__all__:
        found |= describe(f"ld.{name}", getattr(ld, name))
    for path in DOCUMENTED:
        module, _, name = path.rpartition(".")
        found |= describe(path, getattr(import_module(module), name))
    found |= describe("ds.lyapdist", import_module("lyapdist.analysis").Results)
    found |= describe("ds.lyapdist.plot", import_module("lyapdist.analysis.plots").Plots)
    for stabilizer in map(get_stabilizer, stabilizer_names()):
        found |= {f"stabilizer {stabilizer.name} {key}": [] for key in ("", *stabilizer.options)}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
