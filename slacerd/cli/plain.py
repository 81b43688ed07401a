"""Typer's commands, less two costs of its typed parameters.

Newer versions of Typer pass every value through pydantic, which takes half as long to import as
trio and stays in a daemon's memory. They also show `<bool>` after a flag that takes no value.
"""

import typing
from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand, TyperGroup

_TEXT = (str, str | None, list[str] | None)


class PlainCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain(super().get_params(ctx), self.callback)


class PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain(super().get_params(ctx), self.callback)


def _plain(parameters: list[Any], function: Callable[..., Any] | None) -> list[Any]:
    if new := [parameter for parameter in parameters if "process_value" not in vars(parameter)]:
        hints = typing.get_type_hints(function) if function else {}
        for parameter in new:
            _convert_only_if_needed(parameter, hints.get(parameter.name) in _TEXT)
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
    return parameters


def _convert_only_if_needed(parameter: Any, is_text: bool) -> None:
    """Text that stays text, a switch and a default are ready as they are."""
    convert = parameter.process_value

    def process_value(ctx: Any, value: Any) -> Any:
        if value is None and not parameter.required:
            return () if parameter.multiple else None
        ready = isinstance(value, str | list if is_text else int | float)
        if not ready:
            return convert(ctx, value)
        return parameter.callback(ctx, parameter, value) if parameter.callback else value

    parameter.process_value = process_value
