"""The real command line, taken apart. Nothing here runs a command."""

import functools
import inspect

import typer

from slacerd.cli import build


@functools.cache
def commands():
    """Each command by its words, as in `("share", "get")`. `slacerd` itself is `()`."""

    def walk(words, command):
        yield words, command
        for name, inner in getattr(command, "commands", {}).items():
            if not inner.hidden:
                yield from walk((*words, name), inner)

    return dict(walk((), typer.main.get_command(build())))


def settings(command):
    """Those of its flags that are variables and keys too, as `config.Option`s by name."""
    function = command.callback
    while function is not None:
        if options := inspect.getclosurevars(function).nonlocals.get("options"):
            return options
        function = getattr(function, "__wrapped__", None)
    return {}


def flags(command):
    """Every spelling of every flag."""
    options = [one for one in command.params if one.param_type_name == "option"]
    return {name for one in options for name in (*one.opts, *one.secondary_opts)} | {"--help"}
