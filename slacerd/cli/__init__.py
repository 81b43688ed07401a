"""The command line. Commands parse, call and print, and `commands.py` lists them.

This module runs one, and turns whatever it raises into one line and an exit status.
"""

import os
import re
import sys
from typing import Annotated, Any

import typer

from slacerd import __version__
from slacerd.cli.commands import COMMANDS, MODULES, load
from slacerd.common import system
from slacerd.common.text import printable
from slacerd.errors import InputError, SlacerdError, first_failure


def _version(asked: bool) -> None:
    if asked:
        print(f"slacerd {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """A peer-to-peer daemon that finds its own trustworthy neighbours.

    Begin with `slacerd run --help`.
    A flag beats its SLACERD_* variable, which beats its key in the --config file.
    """


def build(only: str | None = None) -> typer.Typer:
    """Return the program with every command, or with `only` the one of that name."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for heading, commands in COMMANDS.items():
        for name in commands:
            if only not in (None, name):
                continue
            command = load(name)
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=heading)
            else:
                app.command(name, rich_help_panel=heading, hidden=heading is None)(command)
    return app


def main() -> None:
    system.prepare_output()
    system.treat_break_as_interrupt()
    sys.exit(_run(sys.argv[1:] or ["--help"]))


def _run(arguments: list[str]) -> int:
    try:
        app = build(only=arguments[0] if arguments[0] in MODULES else None)
        status = app(arguments, prog_name="slacerd", standalone_mode=False)
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except BaseException as raised:
        return _explain(first_failure(raised))


def _flag_for_address(cause: str, context: Any) -> str | None:
    """Return the fix for a HOST:PORT that was given with no flag before it, if one was."""
    extra = re.search(r"extra argument.*[( ]([\w.\[\]:-]*:\d+)[ )]", cause)
    flags = {name for one in context.command.params for name in one.opts} if context else set()
    for name, meaning in (("--join", "join that peer"), ("--control", "ask that daemon")):
        if extra and name in flags:
            return f"To {meaning}, write {name} {extra[1]}."
    return None


def _explain(error: BaseException) -> int:
    """Print the error and return the exit status. A bug is raised again, with its traceback."""
    if isinstance(error, SlacerdError):
        message, status = str(error), 2 if isinstance(error, InputError) else 1
    elif hasattr(error, "format_message"):  # Typer's usage errors have no public base class.
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "slacerd"
        cause = error.format_message().removesuffix(".")
        stop = "" if cause.endswith("?") else "."
        fix = _flag_for_address(cause, context) or f"See `{command} --help`."
        message, status = f"{cause}{stop} {fix}", 2
    elif isinstance(error, KeyboardInterrupt | typer.Abort):
        return 130
    elif system.is_broken_pipe(error):
        # Python flushes standard output as it exits, which would fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    else:
        raise error
    print(f"error: {printable(message)}", file=sys.stderr)
    return status
