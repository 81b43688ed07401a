"""A peer-to-peer daemon that finds its own trustworthy neighbours.

`open_peer` runs a peer inside your program. `slacerd.client` talks to a daemon, and `slacerd.apps`
is for plug-ins.
"""

from typing import TYPE_CHECKING

__version__ = "0.3.0"

__all__ = [
    "ANYONE",
    "REJECT",
    "Busy",
    "Event",
    "EventStream",
    "HandlerFailed",
    "InputError",
    "Link",
    "Listener",
    "Message",
    "NoSuchService",
    "OverlayClosed",
    "Peer",
    "PeerClosed",
    "PeerNotFound",
    "PeerTooOld",
    "Room",
    "SlacerdError",
    "Status",
    "Stream",
    "StreamError",
    "StreamLost",
    "StreamRefused",
    "Subscription",
    "Unacknowledged",
    "Undelivered",
    "open_peer",
]

if TYPE_CHECKING:
    from slacerd.embed import (
        ANYONE,
        REJECT,
        Event,
        EventStream,
        Link,
        Listener,
        Message,
        Peer,
        Room,
        Status,
        Stream,
        Subscription,
        open_peer,
    )
    from slacerd.errors import (
        Busy,
        HandlerFailed,
        InputError,
        NoSuchService,
        OverlayClosed,
        PeerClosed,
        PeerNotFound,
        PeerTooOld,
        SlacerdError,
        StreamError,
        StreamLost,
        StreamRefused,
        Unacknowledged,
        Undelivered,
    )
else:

    def __getattr__(name):
        # Every command imports this file, and most have no use for trio or the ciphers.
        if name not in __all__:
            raise AttributeError(f"module 'slacerd' has no attribute {name!r}")
        from importlib import import_module

        errors = import_module("slacerd.errors")
        return getattr(errors if hasattr(errors, name) else import_module("slacerd.embed"), name)

    def __dir__():
        return [*globals(), *__all__]
