"""Stands between the engine and an application, so that the application's faults stay its own."""

from collections.abc import Callable
from typing import Any

from slacerd.protocol.address import Contact
from slacerd.protocol.application import Application
from slacerd.protocol.messages import MAX_PAYLOAD


def check_payload(payload: bytes) -> bytes:
    if type(payload) is not bytes or len(payload) > MAX_PAYLOAD:
        raise ValueError(f"a payload must be bytes, at most {MAX_PAYLOAD} of them")
    return payload


class Guard:
    def __init__(self, app: Application, failed: Callable[[Exception], None]) -> None:
        self._app = app
        self._failed = failed

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result, or None if it raises."""
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            self._failed(error if isinstance(error, Exception) else RuntimeError("it called exit"))
            return None

    def cooperative(self, strategy: str) -> bool:
        return bool(self.call(self._app.cooperative, strategy))

    def mutate(self, strategy: str) -> str:
        mutated = self.call(self._app.mutate, strategy)
        if mutated in self._app.strategies:
            return str(mutated)
        self._failed(ValueError(f"mutate returned {mutated!r}, which is not among the strategies"))
        return strategy

    def answer(self, friend: Contact, payload: bytes) -> bytes | None:
        answer = self.call(self._app.on_request, friend, payload)
        if answer is None or (type(answer) is bytes and len(answer) <= MAX_PAYLOAD):
            return answer
        self.call(check_payload, answer)
        return None
