"""Read-only HTTP, for the dashboard and for a peer's metrics.

Hypercorn speaks the protocol, on connections from our own accept loop, because its own loop has
no cap. A connection carries one request and lasts at most DEADLINE. Only GET and HEAD are served.
Import this module where it is needed: most peers serve no HTTP and need not load it.
"""

import socket
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import parse_qsl

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ConnectionState
from prometheus_client import generate_latest
from prometheus_client.registry import Collector

from slacerd.endpoint import Endpoint
from slacerd.net.accept import bind, serve_connections

CONNECTIONS = 128
CONNECTIONS_PER_HOST = 32  # A browser opens six.
DEADLINE = 30.0  # seconds


@dataclass(frozen=True)
class Request:
    query: Mapping[str, str]
    headers: Mapping[str, str]  # by lower-case name


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


Routes = Mapping[str, Callable[[Request], Response]]


def exposition(collector: Collector) -> Response:
    """A collector's metrics, in the text format that every version of Prometheus reads."""
    return Response(generate_latest(collector), "text/plain; version=0.0.4; charset=utf-8")


async def serve_http(
    endpoint: Endpoint,
    routes: Routes,
    *,
    task_status: trio.TaskStatus[Endpoint] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve until cancelled. Starts with the endpoint that was bound, whose port is never 0."""
    config = Config()
    config.keep_alive_max_requests = 1
    config.include_server_header = False
    config.loglevel = "ERROR"
    app = ASGIWrapper(partial(_application, routes))

    async def converse(stream: trio.SocketStream, _: Endpoint) -> None:
        server = TCPServer(app, config, WorkerContext(None), ConnectionState({}), stream)  # type: ignore[arg-type]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_close_in_time, stream)
            await server.run()
            nursery.cancel_scope.cancel()

    with bind(endpoint, socket.SOCK_STREAM) as listener:
        task_status.started(Endpoint(*listener.getsockname()[:2]))
        await serve_connections(
            [listener], converse, limit=CONNECTIONS, per_host=CONNECTIONS_PER_HOST
        )


async def _close_in_time(stream: trio.SocketStream) -> None:
    # Hypercorn shields its sends, so only closing the socket frees us of a client that won't read.
    try:
        await trio.sleep(DEADLINE)
    finally:
        stream.socket.close()


async def _application(
    routes: Routes, scope: Any, receive: object, send: Callable[[Any], Awaitable[None]]
) -> None:
    if scope["type"] != "http":
        return await send({"type": "websocket.close"})
    response = _respond(routes, scope)
    headers = {
        "content-type": response.content_type,
        "content-length": str(len(response.body)),
        "cache-control": "no-store",
        "x-content-type-options": "nosniff",
        **response.headers,
    }
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": response.status, "headers": encoded})
    return await send({"type": "http.response.body", "body": response.body})


def _respond(routes: Routes, scope: Any) -> Response:
    if scope["method"] not in ("GET", "HEAD"):
        return Response(b"read-only; use GET\n", status=405, headers={"allow": "GET, HEAD"})
    if scope["path"] not in routes:
        return Response(b"no such page; try /metrics or /healthz\n", status=404)
    query = dict(parse_qsl(scope["query_string"].decode("latin-1")))
    return routes[scope["path"]](Request(query, _decoded(scope["headers"])))


def _decoded(headers: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    return {name.decode("latin-1"): value.decode("latin-1") for name, value in headers}
