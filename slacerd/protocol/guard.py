"""Stands between the engine and an application, so that the application's faults stay its own."""

from collections.abc import Callable, Mapping
from typing import Any

from slacerd.errors import InputError, SlacerdError
from slacerd.protocol.address import Contact
from slacerd.protocol.application import Application, Host
from slacerd.protocol.messages import MAX_PAYLOAD


def check_payload(payload: bytes) -> bytes:
    if type(payload) is not bytes or len(payload) > MAX_PAYLOAD:
        raise ValueError(f"a payload must be bytes, at most {MAX_PAYLOAD} of them")
    return payload


def construct(app: type[Application], host: Host, settings: Mapping[str, Any]) -> Application:
    """An application that cannot be built is a mistake to mend before the peer starts."""
    try:
        return app(host, settings)
    except SlacerdError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the application {app.name} cannot start: {type(error).__name__}: {error!s:.200}; "
            "check its --app-setting, or leave it out"
        ) from None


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
        return self.call(self._mutate, strategy) or strategy

    def answer(self, friend: Contact, payload: bytes) -> bytes | None:
        answer = self.call(self._app.on_request, friend, payload)
        if answer is None or (type(answer) is bytes and len(answer) <= MAX_PAYLOAD):
            return answer
        self.call(check_payload, answer)
        return None

    def _mutate(self, strategy: str) -> str:
        mutated = self._app.mutate(strategy)
        if mutated not in self._app.strategies:
            raise ValueError(f"mutate returned {mutated!r}, which is not among the strategies")
        return str(mutated)
