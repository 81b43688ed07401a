"""The settings of the HTTP servers."""

import re
from dataclasses import dataclass

from slacerd.endpoint import Endpoint
from slacerd.errors import InputError
from slacerd.settings import Settings, setting


@dataclass(frozen=True)
class HostNames(Settings):
    SECTION = "control"

    allow_host: tuple[str, ...] = setting(
        (),
        "A public DNS name by which HTTP clients may call, or *.DOMAIN. Repeat for more.",
        metavar="NAME",
        needs="--metrics or --http or --dashboard",
    )

    def patterns(self) -> list[str]:
        return [_pattern(text) for text in self.allow_host]


def _pattern(text: str) -> str:
    """A scheme or a port, as copied from a URL, is left out."""
    if text == "*":
        return text
    name = re.sub("^https?://", "", text).removesuffix("/")
    wildcard = "*." if name.startswith("*.") else ""
    try:
        return wildcard + Endpoint.parse(name.removeprefix(wildcard), 0, "").host
    except InputError:
        raise InputError(
            f"--allow-host {text!r:.80} is not a name; write peer.example.org or *.example.org"
        ) from None
