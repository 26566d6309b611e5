"""Describes the public interface. `python -m tests.package.interface` records it for a release."""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import liftcore as lc
from liftcore.cli import command_parser

RECORD = Path(__file__).with_name("released_interface.json")


def public_names():
    names = {name: getattr(lc, name) for name in lc.__all__}
    for part in "operators", "io":
        names |= {f"{part}.{n}": getattr(names[part], n) for n in names[part].__all__}
    return names


def parameters_of(entry):
    """As in a signature, with "=" after those that have a default, and "*" before keywords."""
    words = []
    for name, parameter in inspect.signature(entry).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(name + "=" * (parameter.default is not parameter.empty))
    return " ".join(words)


def calls():
    found = {}
    for name, entry in public_names().items():
        if callable(entry) and not (
            inspect.isclass(entry) and issubclass(entry, Exception | lc.Result)
        ):
            found[name] = parameters_of(entry)
            for method, member in inspect.getmembers(entry, inspect.isfunction):
                if not method.startswith("_"):
                    found[f"{name}.{method}"] = parameters_of(member)
    return found


def result_fields():
    classes = {name: entry for name, entry in public_names().items() if inspect.isclass(entry)}
    return {
        name: " ".join(field.name for field in dataclasses.fields(entry))
        for name, entry in classes.items()
        if issubclass(entry, lc.Result)
    }


def subcommands():
    actions = command_parser()._actions
    return next(a.choices for a in actions if isinstance(a, argparse._SubParsersAction))


def flags_of(parser):
    """Each spelling, or a positional argument's place, with its count of values and choices."""
    places = iter(range(len(parser._actions)))
    return {
        spelling: " ".join([str(action.nargs), *map(str, action.choices or ())])
        for action in parser._actions
        for spelling in action.option_strings or [str(next(places))]
    }


def described():
    return {
        # A pickle names the module of its class.
        "modules": {n: e.__module__ for n, e in public_names().items() if not inspect.ismodule(e)},
        "calls": calls(),
        "results": result_fields(),
        "commands": {name: flags_of(parser) for name, parser in subcommands().items()},
    }


def released():
    return json.loads(RECORD.read_text(encoding="utf-8"))


if __name__ == "__main__":
    kept = released() if RECORD.exists() else {}
    for part, entries in described().items():
        old = kept.get(part, {})
        kept[part] = entries | old if part == "modules" else old | entries
    RECORD.write_text(json.dumps(kept, indent=1) + "\n", encoding="utf-8")
