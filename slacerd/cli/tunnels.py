"""Carries the connections of `expose` and `forward`, each as one stream through the control port.

It is this process that calls the local service, so a daemon can reach nothing that a running
`expose` does not name. A connection that fails is reset and reported, and the command carries on.
"""

import socket
import sys
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import trio

from slacerd.client import Incoming, Unreachable
from slacerd.common.endpoint import Endpoint
from slacerd.common.system import reset_on_close
from slacerd.common.text import printable
from slacerd.errors import SlacerdError, first_failure
from slacerd.net.accept import serve_connections
from slacerd.net.splice import splice

T = TypeVar("T")

MAX_CONNECTIONS = 256  # Of one `forward`. The daemon has a lower bound of its own.
CONNECT_TIMEOUT = 10.0  # Seconds for the local service to answer.


async def serve_callers(
    offer: Callable[[], Incoming],
    names: Callable[[], dict[bytes, str]],
    service: Endpoint,
    again: bool,
) -> None:
    """With `again`, the service is offered anew whenever the daemon has restarted."""

    async def serve(stream: socket.socket, caller: str) -> None:
        cause = "no answer"
        try:
            with trio.move_on_after(CONNECT_TIMEOUT):
                local = await trio.open_tcp_stream(*service)
                cause = ""
        except OSError as error:
            first = first_failure(error.__cause__ or error)
            refused = isinstance(first, ConnectionRefusedError)  # "Unknown error" on Windows.
            cause = "Connection refused" if refused else str(getattr(first, "strerror", error))
        if cause:
            warn(f"{caller} called, but {service} cannot be reached: {cause}; is it running?")
            socket.socket.close(stream)  # Its own `close` would end it as if it were whole.
        else:
            await splice(stream, local.socket)

    def accept(incoming: Incoming) -> tuple[socket.socket, str]:
        stream, id = incoming.accept()
        return stream, known.get(bytes.fromhex(id)) or id

    async with trio.open_nursery() as nursery:
        while True:
            known = await _in_thread(names)
            with await _in_thread(offer) as incoming:
                try:
                    while True:
                        nursery.start_soon(serve, *await _in_thread(partial(accept, incoming)))
                except SlacerdError as error:
                    if not again:
                        raise Unreachable(
                            "the daemon has stopped; add --wait-for-daemon to outlast a restart"
                        ) from error


async def serve_port(listener: socket.socket, call: Callable[[], socket.socket]) -> None:
    async def serve(connection: trio.SocketStream, _: Endpoint) -> None:
        reset_on_close(connection.socket, True)
        try:
            stream = await _in_thread(call)
        except SlacerdError as error:
            warn(str(error))
        else:
            await splice(connection.socket, stream)

    await serve_connections([listener], serve, limit=MAX_CONNECTIONS, per_host=MAX_CONNECTIONS)


async def _in_thread(function: Callable[[], T]) -> T:
    return await trio.to_thread.run_sync(function, abandon_on_cancel=True)


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)
