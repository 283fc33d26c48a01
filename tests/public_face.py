"""`python -m tests.public_face` lists what the installed ssmjax offers, each name with its arguments.

tests/public_face.txt holds the listings of all releases, and every line of it must stay true. To add a
release: `python -m tests.public_face | LC_ALL=C sort -u -o tests/public_face.txt - tests/public_face.txt`.
"""

import dataclasses
import enum
import inspect

import typer

import ssmjax
import ssmjax.cli
import ssmjax.plot

_PLAIN = (bool, int, float, str, tuple, type(None))
_ENGINE = {
    "angular_frequencies",
    "ignores_padding",
    "is_exact",
    "layout",
    "matrices",
    "single",
    "squared_spread",
}
"""The only members left out: those that serve the Kalman engine alone, and that no release documented."""


def _arguments(function):
    """Each argument with any default. A star comes before those that are keywords only."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.kind == each.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        if each.name != "self" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            default = repr(each.default) if type(each.default) in _PLAIN else "..."
            found.append(each.name if each.default is each.empty else f"{each.name}={default}")
    return found


def _members(name, cls):
    if issubclass(cls, enum.Enum):
        return {name: [], **{f"{name}.{each.name} is {each.value}": [] for each in cls}}
    fields = list(getattr(cls, "_fields", ()))
    found = {name: _arguments(cls)} | ({f"{name} unpacks into {', '.join(fields)}": []} if fields else {})
    fields += [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = {member for base in cls.__mro__ if base.__module__.startswith("ssmjax") for member in vars(base)}
    for member in {*fields, *(each for each in own - _ENGINE if each == "__call__" or each[0] != "_")}:
        method = None if member in fields else getattr(cls, member, None)
        found[f"{name}.{member}"] = _arguments(method) if inspect.isroutine(method) else []
    return found


def _flags(command):
    positional = [each.name for each in command.params if each.param_type_name == "argument"]
    return (
        positional
        + ["*"]
        + [
            flag + ending
            for each in command.params
            for flag in each.opts
            for ending in ["" if each.required else f"={each.default}", *[" again=None"] * each.multiple]
            if each.name not in positional
        ]
    )


def listing():
    commands = typer.main.get_command(ssmjax.cli.app).commands
    found = {f"ssmjax {name}": _flags(command) for name, command in commands.items()}
    for module in (ssmjax, ssmjax.plot):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            found |= _members(name, value) if isinstance(value, type) else {name: _arguments(value)}
    return found


if __name__ == "__main__":
    for name, arguments in sorted(listing().items()):
        print(" | ".join([name, *arguments]))
