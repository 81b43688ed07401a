"""Messages as msgpack: an array of the message's number and then its fields, in order.

- Numbers and fields are only ever appended. An unknown number is refused, unknown trailing fields
  are ignored, and both are counted.
- Every field is checked before anything sees the message.
- An address that cannot be a peer's is left out and counted, and the rest of the message stands:
  an honest peer may know neighbours on its own loopback.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import msgpack

from slacerd.protocol import messages as m
from slacerd.protocol.address import ID_SIZE, Contact, is_plausible
from slacerd.protocol.rules import MAX_VIEW
from slacerd.wire.errors import Refused

MAX_MESSAGE = 62 << 10
MAX_ENTRIES = 64
MAX_VALUES = 4096  # Array items in a large message. A small one has too few bytes for more.

Check = Callable[[Any], bool]


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**32


def _odd(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**32 and value % 2 == 1


def _even(value: Any) -> bool:
    return type(value) is int and 0 < value <= 2**32 and value % 2 == 0


def _name(value: Any) -> bool:
    return type(value) is str and len(value) <= m.MAX_NAME


def _flag(value: Any) -> bool:
    return type(value) is bool


def _flag_or_nil(value: Any) -> bool:
    return value is None or type(value) is bool


def _utility(value: Any) -> bool:
    return type(value) in (float, int) and abs(value) <= m.MAX_UTILITY  # False for NaN.


def _id(value: Any) -> bool:
    return type(value) is bytes and len(value) == ID_SIZE


def _address(value: Any) -> bool:
    return type(value) is bytes and len(value) in (0, 6, 18)


def _payload(value: Any) -> bool:
    return type(value) is bytes and len(value) <= m.MAX_PAYLOAD


def _payload_or_nil(value: Any) -> bool:
    return value is None or (type(value) is bytes and len(value) <= m.MAX_PAYLOAD)


def _contact(value: Any) -> bool:
    return type(value) is tuple and len(value) >= 2 and _id(value[0]) and type(value[1]) is bytes


def _entry(value: Any) -> bool:
    return _contact(value) and len(value) >= 4 and _count(value[2]) and _count(value[3])


def _many(check: Check, most: int) -> Check:
    return lambda value: type(value) is tuple and len(value) <= most and all(map(check, value))


_entries = _many(_entry, MAX_ENTRIES)

_MESSAGES: dict[int, tuple[Any, tuple[Check, ...]]] = {
    1: (m.Gossip, (_count, _count, _entries)),
    2: (m.GossipReply, (_count, _count, _entries, _address, _address)),
    3: (m.GetState, (_count, _name)),
    4: (m.State, (_count, _name, _name, _flag, _utility, _many(_contact, MAX_VIEW))),
    5: (m.NoOverlay, (_count, _many(_name, m.MAX_OVERLAYS))),
    6: (m.AddLink, (_name, _odd)),
    7: (m.DropLink, (_name, _even)),
    8: (m.Request, (_count, _name, _odd, _payload_or_nil)),
    9: (m.Reply, (_count, _payload_or_nil)),
    10: (m.NoLink, (_count, _name, _even)),
    11: (m.Note, (_name, _payload)),
    12: (m.AskAbout, (_count, _name, _id)),
    13: (m.Opinion, (_count, _flag_or_nil)),
    14: (m.Record, (_count, _name, _count, _count)),
    15: (m.Recording, (_count,)),
    16: (m.Fetch, (_count, _count)),
    17: (
        m.Recorded,
        (_count, _name, _name, _flag, _utility, _many(_id, MAX_VIEW), _name, *[_count] * 4),
    ),
}
_NUMBERS = {kind: (number,) for number, (kind, _) in _MESSAGES.items()}
_WITH_ADDRESSES = (m.Gossip, m.GossipReply, m.State)

_pack = msgpack.Packer().pack


def encode(message: m.Message) -> bytes:
    return _pack(_NUMBERS[type(message)] + message)


def decode(data: bytes, told_locally: bool, drops: Counter[str]) -> m.Message:
    """Raises Refused. `told_locally` says that the message came over loopback."""
    try:
        # Unlike an Unpacker, unpackb never believes a length beyond that of the data.
        values = msgpack.unpackb(data, use_list=False) if len(data) < 128 else _unpack_large(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Refused("malformed") from None
    if type(values) is not tuple or not values or type(values[0]) is not int:
        raise Refused("malformed")
    if values[0] not in _MESSAGES:
        raise Refused("unknown_type")
    kind, checks = _MESSAGES[values[0]]
    fields = values[1 : len(checks) + 1]
    if len(fields) < len(checks):
        raise Refused("malformed")
    for check, value in zip(checks, fields):  # noqa: B905
        if not check(value):
            raise Refused("malformed")
    if len(values) > len(checks) + 1:
        drops["unknown_field"] += 1
    message: m.Message = tuple.__new__(kind, fields)
    return _sift(message, told_locally, drops) if kind in _WITH_ADDRESSES else message


def _unpack_large(data: bytes) -> Any:
    if len(data) > MAX_MESSAGE:
        raise Refused("too_large")
    values = 0

    def count(container: Any) -> Any:
        nonlocal values
        values += len(container)
        if values > MAX_VALUES:
            raise Refused("too_large")
        return container

    hook = count if len(data) > MAX_VALUES else None
    return msgpack.unpackb(
        data,
        use_list=False,
        max_array_len=MAX_VIEW,
        max_map_len=32,
        list_hook=hook,
        object_hook=hook,
    )


def _sift(message: Any, told_locally: bool, drops: Counter[str]) -> m.Message:
    told: Any = message.links if type(message) is m.State else message.entries
    kept = [item for item in told if is_plausible(item[1], told_locally)]
    if len(kept) < len(told):
        drops["bad_address"] += len(told) - len(kept)
    if type(message) is m.State:
        return message._replace(links=tuple([Contact(item[0], item[1]) for item in kept]))
    entries = tuple([item[:4] for item in kept])
    if type(message) is m.Gossip:
        return m.Gossip(message.token, message.overlays, entries)
    advertised, observed = (a if is_plausible(a, told_locally) else b"" for a in message[3:])
    return m.GossipReply(message.token, message.overlays, entries, advertised, observed)
