"""MessagePack-RPC without sockets: bytes to calls, calls to arguments, results to bytes.

- Nothing is built from a message until all of it has arrived, so a header's claim costs nothing.
- Bytes that are not a call raise `BadStream`, and nothing after them is read. HTTP and TLS fail on
  their first byte, so a web page cannot smuggle a call in the body of a request.
- A call that does not fit its method raises `InputError`, and the stream goes on.
"""

import base64
import inspect
import math
import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any

import msgpack

from slacerd.client import MAX_RESPONSE
from slacerd.errors import InputError, SlacerdError

MAX_MESSAGE = 128 << 10
MAX_VALUES = 4096  # In all the arrays and maps of one message.
MAX_DEPTH = 16

RESPONSE = 1  # A request is 0, and a notification 2.

_ARRAY_HEADERS = b"\x93\x94\xdc\xdd"
_NAMES: dict[Any, str] = {
    NoneType: "nil",
    bool: "a boolean",
    int: "an integer",
    float: "a finite number",
    str: "a string",
    bytes: "bytes",
    list: "an array",
    dict: "a map",
}


class BadStream(Exception):
    """The other side does not speak MessagePack-RPC, or has passed a bound."""


@dataclass(frozen=True)
class Call:
    id: int | None  # None in a notification, which gets no response.
    method: str
    params: list[Any]


class Parser:
    """One connection's incoming bytes. It holds at most one message and one piece fed to it."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._scanned = 0
        # It weighs 40 KB, so an idle connection has none.
        self._scanner: msgpack.Unpacker | None = None

    def feed(self, data: bytes) -> Iterator[Call]:
        """The calls that these bytes complete."""
        self._buffer += data
        return iter(self._next, None)

    def _next(self) -> Call | None:
        if not self._buffer:
            return None
        if self._buffer[0] not in _ARRAY_HEADERS:
            raise BadStream("not MessagePack-RPC")
        if self._scanner is None:
            self._scanner = msgpack.Unpacker(read_size=1024, max_buffer_size=MAX_MESSAGE)
        while piece := self._buffer[self._scanned : min(self._scanned + 1024, MAX_MESSAGE)]:
            self._scanned += len(piece)
            try:
                self._scanner.feed(piece)
                self._scanner.skip()
            except msgpack.OutOfData:
                continue
            except (ValueError, msgpack.UnpackException):
                raise BadStream("not MessagePack, or nested too deeply") from None
            size = self._scanner.tell()
            call = decode(bytes(self._buffer[:size]))
            del self._buffer[:size]
            self._scanned, self._scanner = 0, None
            return call
        if self._scanned == MAX_MESSAGE:
            raise BadStream(f"a message of over {MAX_MESSAGE} bytes")
        return None


def decode(data: bytes) -> Call:
    """One whole message, within the bounds."""
    values = 0

    def count(container: Any) -> Any:
        nonlocal values
        values += len(container)
        if values > MAX_VALUES:
            raise BadStream(f"a message of over {MAX_VALUES} values")
        return container

    try:
        message = msgpack.unpackb(
            data,
            list_hook=count,
            object_hook=count,
            unicode_errors="surrogateescape",
            max_array_len=MAX_VALUES,
            max_map_len=MAX_VALUES,
            max_ext_len=0,
        )
    except (ValueError, msgpack.UnpackException):
        raise BadStream("an extension type, a key that is no string, or too many values") from None
    match _plain(message, MAX_DEPTH):
        case [0, int(id), str() | bytes() as name, list(params)] if 0 <= id < 1 << 32:
            return Call(int(id), _name(name), params)
        case [2, str() | bytes() as name, list(params)]:
            return Call(None, _name(name), params)
    raise BadStream("neither a request nor a notification")


def _name(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode(errors="replace")


def _plain(value: Any, depth: int) -> Any:
    kind = type(value)
    if kind not in _NAMES:
        raise BadStream("an extension type")
    if kind in (list, dict) and depth == 0:
        raise BadStream(f"a message nested over {MAX_DEPTH} deep")
    if kind is list:
        return [_plain(item, depth - 1) for item in value]
    if kind is dict:
        return {_plain(key, 0): _plain(item, depth - 1) for key, item in value.items()}
    if kind is str:
        try:
            value.encode()
        except UnicodeEncodeError:  # Old clients have one type, raw, for text and for bytes.
            return value.encode(errors="surrogateescape")
    return value


def response(id: int, error: str | None, result: Any = None) -> bytes:
    data: bytes = msgpack.packb([RESPONSE, id, error, result], unicode_errors="backslashreplace")
    if len(data) > MAX_RESPONSE:
        raise SlacerdError(f"the result is over {MAX_RESPONSE} bytes; ask for less")
    return data


class Method:
    """A callable, and the arguments that its signature allows.

    A parameter may be None, bool, int, float, str, bytes, list[X], dict[str, X], a union or Any.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.function = function
        signature = inspect.signature(function, eval_str=True)
        self.parameters = [
            parameter
            for parameter in signature.parameters.values()
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        ]
        self.result = signature.return_annotation
        self._required = sum(p.default is p.empty for p in self.parameters)
        # Described now, so that a type which no client could send fails at start-up.
        self._expected = {p.name: _describe(p.annotation) for p in self.parameters}

    def arguments(self, params: list[Any]) -> list[Any]:
        if not self._required <= len(params) <= len(self.parameters):
            raise InputError(f"wrong number of arguments ({len(params)}); call {self._usage()}")
        return [self._checked(p, value) for p, value in zip(self.parameters, params, strict=False)]

    def by_name(self, given: Mapping[str, Any]) -> list[Any]:
        """Like `arguments`, for parameters that come with their names."""
        for name in given:
            if name not in self._expected:
                raise InputError(f"there is no parameter {name!r:.80}; call {self._usage()}")
        for parameter in self.parameters[: self._required]:
            if parameter.name not in given:
                raise InputError(f"{parameter.name} is missing; call {self._usage()}")
        return [
            self._checked(p, given[p.name]) if p.name in given else p.default
            for p in self.parameters
        ]

    def _usage(self) -> str:
        names = (p.name if p.default is p.empty else f"[{p.name}]" for p in self.parameters)
        return f"{self.name}({', '.join(names)})"

    def _checked(self, parameter: inspect.Parameter, value: Any) -> Any:
        try:
            return _convert(value, parameter.annotation)
        except ValueError:
            expected = self._expected[parameter.name]
            raise InputError(f"{self.name}: {parameter.name} must be {expected}") from None


def _is_any(hint: Any) -> bool:
    return hint in (Any, object, inspect.Parameter.empty)


def _describe(hint: Any) -> str:
    kind, inner = typing.get_origin(hint) or hint, [_describe(h) for h in typing.get_args(hint)]
    if _is_any(hint):
        return "anything"
    if kind in (UnionType, typing.Union):
        return " or ".join(inner)
    if kind not in _NAMES:
        raise TypeError(f"a method cannot take a {hint}")
    return f"{_NAMES[kind]} (each value {inner[-1]})" if inner else _NAMES[kind]


def _convert(value: Any, hint: Any) -> Any:
    """The value as the hinted type, or ValueError."""
    kind, inner, found = typing.get_origin(hint) or hint, typing.get_args(hint), type(value)
    if _is_any(hint):
        return value
    if kind in (UnionType, typing.Union):
        for choice in sorted(inner, key=lambda choice: choice is not found):
            try:
                return _convert(value, choice)
            except ValueError:
                continue
    elif kind is float:
        if found in (int, float) and math.isfinite(value):
            return float(value)
    elif kind is str and found is bytes:
        return value.decode()
    elif kind is bytes and found is str:
        return value.encode()
    elif kind is bytes and found is dict and len(value) == 1:  # As JSON writes bytes.
        match value:
            case {"text": str(text)}:
                return text.encode()
            case {"base64": str(text)}:
                return base64.b64decode(text, validate=True)
    elif kind is found is list and inner:
        return [_convert(item, inner[0]) for item in value]
    elif kind is found is dict and inner:
        return {_convert(key, inner[0]): _convert(item, inner[1]) for key, item in value.items()}
    elif kind is found:
        return value
    raise ValueError(hint)
