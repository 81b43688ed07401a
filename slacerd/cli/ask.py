"""Asking a peer: any peer on its own port, or a daemon of ours on its control port."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slacerd.cli.options import AsJson, with_settings
from slacerd.daemon.settings import ControlPort, Network
from slacerd.endpoint import PEER_PORT, Endpoint
from slacerd.errors import InputError
from slacerd.text import printable

if TYPE_CHECKING:
    from slacerd.client import Client

SHOWN = 10  # Refusals in the text of `status`.

Overlay = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which application. Default: the peer's first.")
]
Index = Annotated[
    int,
    typer.Option(
        metavar="N", show_default=False, help="Which of the daemon's peers. Default: 0, the first."
    ),
]
Where = Annotated[
    str | None,
    typer.Argument(metavar="[HOST:PORT]", help="The daemon's control port, as for --control."),
]


def connect(given: Mapping[str, Any], address: str | None = None) -> "Client":
    from slacerd.client import Client

    port = ControlPort.pick(given)
    return Client(
        address or str(port.endpoint()), port.token(), wait_for_daemon=port.wait_for_daemon
    )


@with_settings(Network, without=["join"])
def query(
    given: dict[str, Any],
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="The peer's own port.")],
    overlay: Overlay = None,
    as_json: AsJson = False,
) -> None:
    """Ask any peer for its strategy, utility and links."""
    import trio

    from slacerd.net.query import get_state

    if overlay and not overlay.isprintable():
        raise InputError(f"--overlay must be an application's name, not {overlay!r:.80}")
    endpoint = Endpoint.parse(address, PEER_PORT, "127.0.0.1")
    network = Network.pick(given)
    state = trio.run(get_state, endpoint, overlay or "", network.keys(), network.wires())
    print(json.dumps(state) if as_json else _show(state))


@with_settings(ControlPort)
def status(
    given: dict[str, Any],
    address: Where = None,
    overlay: Overlay = None,
    peer: Index = 0,
    as_json: AsJson = False,
) -> None:
    """Show a daemon's state, its counters and any faults."""
    with connect(given, address) as client:
        state = client.status(overlay, peer)
    print(json.dumps(state) if as_json else _show(state))


@with_settings(ControlPort)
def links(
    given: dict[str, Any],
    address: Where = None,
    overlay: Overlay = None,
    peer: Index = 0,
    as_json: AsJson = False,
) -> None:
    """List a daemon's friends."""
    with connect(given, address) as client:
        found = client.links(overlay, peer)
    for line in [json.dumps(found)] if as_json else _lines(found):
        print(line)


@with_settings(ControlPort)
def leave(given: dict[str, Any], as_json: AsJson = False) -> None:
    """Make a daemon tell its friends goodbye, and stop."""
    with connect(given) as client:
        client.leave()
    print(json.dumps({"left": True}) if as_json else "left")


def _lines(links: Sequence[Mapping[str, Any]]) -> list[str]:
    # Neither `query` nor a daemon of release 0.1 gives more than the id and the address.
    more = "  {held}, {path}, wire {wire}"
    return [
        printable(("{id}  {address}" + (more if "held" in link else "")).format_map(link))
        for link in links
    ]


def _refusal(row: Mapping[str, Any]) -> str:
    who = f"{row['id']}  {row['address']}".strip() or row["group"]
    lasts = f", for {row['cycles']} more cycles" if row["cycles"] else ""
    return printable(f"  {who}  {row['reason']}{lasts}")


def _show(state: Mapping[str, Any]) -> str:
    lines = [
        printable(f"{name.replace('_', ' '):<18}{_text(name, value)}")
        for name, value in state.items()
        if name not in ("links", "seeds", "refused")
    ]
    if seeds := state.get("seeds"):  # A daemon of release 0.1 gives none.
        lines.append(f"{'seeds':<18}{len(seeds)}")
        lines += [printable(f"  {s['seed']}  {s['state']}: {s['detail']}") for s in seeds]
    if refused := state.get("refused"):
        lines.append(f"{'refused':<18}{len(refused)}")
        lines += map(_refusal, refused[:SHOWN])
        if len(refused) > SHOWN:
            lines.append(f"  and {len(refused) - SHOWN} more; see --json")
    lines.append(f"{'links':<18}{len(state['links'])}")
    return "\n".join(lines + [f"  {line}" for line in _lines(state["links"])])


def _reachability(found: Mapping[str, Any]) -> str:
    names = {"nat": "behind a NAT that can be punched"}
    parts = [names.get(found["state"], found["state"])]
    if found["address"]:
        parts.append(f"seen at {found['address']}")
    if found["introducers"]:
        parts.append(f"introduced by {' and '.join(found['introducers'])}")
    if found["clients"] or found["relayed_bytes"]:
        parts.append(f"clients {found['clients']}, relayed bytes {found['relayed_bytes']:,}")
    return ", ".join(parts)


def _text(name: str, value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.4g}" + (" s" if name in ("cycle", "lag") else "")
        case dict() if name == "reachability":
            return _reachability(value)
        case list() if name == "known":
            return str(len(value))
        case list():
            return "; ".join(map(str, value)) or "none"
        case dict():
            return ", ".join(f"{key} {count}" for key, count in value.items()) or "none"
    return str(value)
