"""The public surface of the fairalloc on the path, one fact a line.

``python surface.py > RELEASE/surface.txt``, with that release's Python, takes a snapshot.
"""

import argparse
import dataclasses
import importlib.util
import inspect
from typing import get_args

from pydantic import BaseModel

import fairalloc
from fairalloc.cli import build_parser, main


def signature(name, function):
    """A call keeps working if each parameter keeps its place, its name and its default."""
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} needs {[p.name for p in parameters if p.default is p.empty]}"
    for at, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name}{default}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at {at}"


def members(name, thing):
    yield f"{name} exists"
    if not inspect.isclass(thing):
        yield from signature(name, thing)
    elif issubclass(thing, Exception):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__)
    else:
        if dataclasses.is_dataclass(thing):
            yield from signature(name, thing)
        for key, member in inspect.getmembers(thing):
            if not key.startswith("_"):
                yield f"{name}.{key} exists"
                if callable(member):
                    yield from signature(f"{name}.{key}", member)


def flags(name, parser):
    yield f"{name} needs {[a.option_strings or a.metavar for a in parser._actions if a.required]}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from flags(f"{name} {command}", inner)
            continue
        for flag in action.option_strings or [action.metavar]:
            yield f"{name} {flag} has nargs {action.nargs} and the default {action.default!s}"
            yield from (f"{name} {flag} takes {choice}" for choice in action.choices or ())


def keys(name, section):
    for key, field in section.model_fields.items():
        kinds = field.annotation, *get_args(field.annotation)
        inner = [one for one in kinds if isinstance(one, type(BaseModel))]
        yield f"{name}.{field.alias or key} exists"
        if inner:
            yield from keys(f"{name}.{key}", inner[0])
        elif not field.is_required():
            yield f"{name}.{key} has the default {field.get_default(call_default_factory=True)!r}"


def surface():
    home = "settings.load" if importlib.util.find_spec("fairalloc.settings") else "config"
    load_run = fairalloc.load_run
    things = {name: getattr(fairalloc, name) for name in fairalloc.__all__}
    things |= {"Run": inspect.getmodule(load_run).Run, "cli.main": main}
    facts = {fact for name, thing in things.items() for fact in members(name, thing)}
    facts |= set(keys("settings", importlib.import_module(f"fairalloc.{home}").Settings))
    return facts | set(flags("fairalloc", build_parser()))


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
