"""From the names that a user gives to the overlays that a peer runs."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from slacerd.apps.dilemma import Payoffs
from slacerd.errors import InputError
from slacerd.protocol.application import Application
from slacerd.protocol.messages import MAX_NAME, MAX_OVERLAYS
from slacerd.protocol.overlay import Blueprint
from slacerd.protocol.rules import NAMED, Rules
from slacerd.settings import Settings, setting
from slacerd.text import suggestion

BUILT_IN = {"pd": "slacerd.apps.dilemma:Dilemma"}
ENTRY_POINTS = "slacerd.apps"


@dataclass(frozen=True)
class Applications(Settings):
    app: tuple[str, ...] = setting(
        ("pd",), "An application, by name or as module:Class. Repeat for more.", metavar="NAME"
    )
    strategy: str | None = setting(
        None,
        "The strategy to start with. By default a daemon cooperates, and an experiment does not.",
        metavar="NAME",
    )
    app_setting: tuple[str, ...] = setting(
        (), "A setting for a plug-in. Repeat for more.", metavar="KEY=VALUE"
    )


# Every command that starts peers takes these.
GROUPS: tuple[type[Settings], ...] = (Applications, Rules, Payoffs)


def blueprints(given: Mapping[str, Any], *, cooperating: bool) -> list[Blueprint]:
    """One for each application. `cooperating` picks the strategy where none was given."""
    chosen = Applications.pick(given)
    for group in GROUPS:
        group.pick(given)  # A bad setting is refused now, rather than in each peer.
    apps = [load(name) for name in dict.fromkeys(chosen.app)]
    names = [app.name for app in apps]
    if not 1 <= len(apps) <= MAX_OVERLAYS or len(set(names)) < len(names):
        raise InputError(f"give --app for 1 to {MAX_OVERLAYS} applications of different names")
    known = {strategy for app in apps for strategy in app.strategies}
    if chosen.strategy is not None and chosen.strategy not in known:
        hint = suggestion(chosen.strategy, known)
        raise InputError(f"--strategy cannot be {chosen.strategy!r}; {hint}")
    settings = {**dict(map(_key_and_value, chosen.app_setting)), **given}

    def start(app: type[Application]) -> str:
        if chosen.strategy is not None and chosen.strategy in app.strategies:
            return chosen.strategy
        return app.strategies[0 if cooperating else -1]

    return [Blueprint(app, Rules.pick(given, app.rules), start(app), settings) for app in apps]


def load(name: str) -> type[Application]:
    module, _, attribute = (BUILT_IN.get(name) or _locate(name)).partition(":")
    try:
        app = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot load --app {name}: {type(error).__name__}: {error}; "
            "install it, or put its folder on PYTHONPATH"
        ) from None
    if not (isinstance(app, type) and issubclass(app, Application)):
        raise InputError(f"--app {name} is not a subclass of slacerd.apps.Application")
    words = [getattr(app, "name", None), *(app.strategies or [None])]
    if isinstance(app.strategies, str) or not all(map(_is_name, words)):
        raise InputError(
            f"--app {name} needs a `name` and a tuple of `strategies`, "
            f"each of 1 to {MAX_NAME} characters"
        )
    if app.rules not in NAMED:
        raise InputError(f"--app {name} has unknown `rules`; {suggestion(str(app.rules), NAMED)}")
    return app


def _locate(name: str) -> str:
    if ":" in name:
        return name
    from importlib.metadata import entry_points  # Slow, and only plug-ins need it.

    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    if name not in installed:
        hint = suggestion(name, {*BUILT_IN, *installed})
        raise InputError(f"--app {name} is neither built in nor installed; {hint}")
    return installed[name]


def _is_name(word: object) -> bool:
    return isinstance(word, str) and 0 < len(word) <= MAX_NAME


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise InputError(f"--app-setting must be KEY=VALUE, not {text!r}")
    return key, value
