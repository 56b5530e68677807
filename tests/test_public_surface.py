"""What a release offers must keep working, so no name, argument or flag may change unnoticed.

After adding to it on purpose, run `python -m tests.test_public_surface`. A released line may only
gain optional arguments.
"""

import argparse
import inspect
from pathlib import Path

import distcomp as dc
import distcomp.skfolio
import distcomp.sklearn
from distcomp.cli import build_parser

PINNED = Path(__file__).with_name("public_surface.txt")
WITH_MEMBERS = (dc.Result, dc.Comparison)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def python_lines(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from python_lines(value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{path} is a {', '.join(base.__name__ for base in value.__bases__)}"
        else:
            yield f"{path}{signature(value)}"
        if value in WITH_MEMBERS:
            for member, each in inspect.getmembers(value):
                if not member.startswith("_") and (callable(each) or isinstance(each, property)):
                    yield f"{path}.{member}{signature(each) if callable(each) else ''}"


def command_lines():
    commands = next(each for each in build_parser()._actions if each.dest == "command")
    for name, parser in commands.choices.items():
        for action in parser._actions:
            default = "" if action.default in (None, argparse.SUPPRESS) else f" = {action.default}"
            choices = f" of {' '.join(action.choices)}" if action.choices else ""
            flags = " ".join(action.option_strings) or action.dest
            yield f"distcomp {name} {flags}{default}{choices}"


def surface():
    modules = (dc, distcomp.sklearn, distcomp.skfolio)
    return [*(line for module in modules for line in python_lines(module)), *command_lines()]


def test_the_public_surface_is_the_pinned_one():
    assert surface() == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
