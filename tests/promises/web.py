"""The public surface of `--http`, one fact a line."""

from tests.control.http.web import ask, call, events, opened
from tests.promises.observed import shape
from tests.support import Daemon


def interface():
    with Daemon("--app", "pubsub", "--http", "127.0.0.1:0") as daemon:
        address = daemon.started["http"]
        yield "log started http"
        for path, verbs in ask(address, "GET", "/v1/openapi.json").json["paths"].items():
            for verb, operation in verbs.items():
                yield from _route(f"{verb.upper()} {path}", operation)
        for payload in (b"hello", b"\xff"):
            yield from shape("posted", ask(address, "POST", "/v1/topics/a", payload).json)
        for name, path in (
            ("topic", "topics/a?cursor=start&count=2"),
            ("events", "events?count=1"),
        ):
            with opened(address, "GET", f"/v1/{path}") as stream:
                for event in events(stream):
                    yield from shape(f"stream {name}", event)
        kept = call(address, "messages", {"topic": "a", "cursor": "start"}).json["messages"]
        yield from (line for one in kept for line in shape("bytes", one["payload"]))
        mistakes = {
            "no such route": ask(address, "GET", "/v1/absent"),
            "wrong verb": ask(address, "GET", "/v1/methods/leave"),
            "wrong parameter": call(address, "status", {"peer": "first"}),
            "no such overlay": call(address, "status", {"overlay": "absent"}),
            "another origin": call(address, "status", None, {"Origin": "http://other.example"}),
        }
        for name, answer in mistakes.items():
            yield f"status {answer.status} for {name}"
            yield from shape("error", answer.json)


def _route(route, operation):
    yield f"route {route}"
    yield f"route {route} is {operation['operationId']}"
    yield from (f"route {route} gives {kind}" for kind in operation["responses"]["200"]["content"])
    for one in operation.get("parameters", ()):
        yield f"route {route} {one['in']} {one['name']}: {one['schema']['type']}"
    body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
    if body:
        yield from (f"route {route} body {key}" for key in body["schema"]["oneOf"][0]["properties"])
