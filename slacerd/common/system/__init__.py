"""What differs between Linux, macOS and Windows. No other module asks which system it is on.

`posix` and `windows` define the same names, and this module exports those of the system at hand.
`posix` says what each name means, and `windows` only what is different there. To use a call that
some system lacks, add a name to both. `mypy --platform` finds the calls that were missed.
"""

import sys

from slacerd.common.system.forking import at_fork, close_on_fork

if sys.platform == "win32":
    from slacerd.common.system import windows as _this
else:
    from slacerd.common.system import posix as _this

LINUX = sys.platform == "linux"

# The process.
STOP_SIGNALS = _this.STOP_SIGNALS
HANG_UP_SIGNALS = _this.HANG_UP_SIGNALS
BREAK_SIGNALS = _this.BREAK_SIGNALS
LONGEST_WAIT = _this.LONGEST_WAIT
allow_open_files = _this.allow_open_files
cores = _this.cores
real_time = _this.real_time
thread_time = _this.thread_time
treat_break_as_interrupt = _this.treat_break_as_interrupt
wait_for_parent = _this.wait_for_parent
worker_context = _this.worker_context

# Standard output.
is_broken_pipe = _this.is_broken_pipe
prepare_output = _this.prepare_output
shows_colour = _this.shows_colour
wait_until_unread = _this.wait_until_unread

# Sockets.
SMALLEST_READ = _this.SMALLEST_READ
bind_alone = _this.bind_alone
receive = _this.receive
reset_on_close = _this.reset_on_close
send_now = _this.send_now

# Files.
LOCKED_BYTES = _this.LOCKED_BYTES
Directory = _this.Directory
is_link = _this.is_link
legal_name = _this.legal_name
lock = _this.lock
open_private = _this.open_private
open_to_others = _this.open_to_others
read_at = _this.read_at
replace = _this.replace
stamp = _this.stamp
sync = _this.sync
write_at = _this.write_at

__all__ = ["at_fork", "close_on_fork"]
