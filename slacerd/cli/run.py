"""`slacerd run`: the daemon."""

from typing import Any

from slacerd.apps.loader import GROUPS
from slacerd.cli.options import with_settings
from slacerd.daemon.http_settings import HostNames
from slacerd.daemon.settings import ControlPort, Daemon, Logs, Network


@with_settings(Daemon, Network, ControlPort, HostNames, *GROUPS, Logs)
def run(given: dict[str, Any]) -> None:
    """Run a peer until it is stopped with Ctrl-C, SIGTERM or `slacerd leave`.

    The first peer needs no flag. Each other peer needs --join, with the address of any that runs.
    """
    import trio

    from slacerd.daemon.logs import configure_logs
    from slacerd.daemon.process import run_daemon
    from slacerd.daemon.service import Service

    configure_logs(Logs.pick(given).log_level)
    trio.run(run_daemon, Service(given))
