"""Linux and macOS. Every command imports this, so what only a few need is imported on demand."""

import fcntl
import io
import os
import select
import signal
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

assert sys.platform != "win32"

if TYPE_CHECKING:
    import socket
    from multiprocessing.context import ForkServerContext, SpawnContext

# The process.

STOP_SIGNALS: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM)
HANG_UP_SIGNALS: tuple[int, ...] = (signal.SIGHUP,)
BREAK_SIGNALS: tuple[int, ...] = ()  # Like SIGINT, a key sends them to a console's every process.
LONGEST_WAIT: float | None = None  # Seconds for one blocking call, if Ctrl-C is to be noticed.

# Seconds, which go on while the machine is suspended. Linux's monotonic clock stops then, and its
# boot time does not. On macOS this constant counts a suspend, though `time.monotonic` does not.
real_time = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
thread_time = time.thread_time  # Fine enough to time a millisecond's work.


def treat_break_as_interrupt() -> None:
    """Make BREAK_SIGNALS do whatever Ctrl-C does at the time."""


def allow_open_files() -> int:
    """Raise the limit on descriptors as far as it may go, and return it."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 1 << 18 if hard == resource.RLIM_INFINITY else min(hard, 1 << 18)
    while wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
        except (OSError, ValueError):  # macOS has a ceiling below the hard limit that it reports.
            wanted //= 2
    return soft


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_context(preload: str) -> "ForkServerContext | SpawnContext":
    """Return what starts worker processes. If they are forked, they share the module `preload`."""
    import multiprocessing
    from multiprocessing import forkserver, resource_tracker

    if sys.platform == "darwin":  # Its system libraries may crash in a forked child.
        return multiprocessing.get_context("spawn")
    # Forking a process that runs trio and threads is unsafe, so a server forks for it. The server
    # starts with SIGINT blocked, so that a terminal's Ctrl-C reaches only this process.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([preload])
    resource_tracker.ensure_running()  # First, because starting it unblocks the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    return context


async def wait_for_parent(sentinel: int) -> None:
    """Wait until the parent has ended. `sentinel` is multiprocessing's, or a pipe from it."""
    import trio

    await trio.lowlevel.wait_readable(sentinel)


# Standard output.


def prepare_output() -> None:
    """Let a command print any text, since a peer's may not fit the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def shows_colour() -> bool:
    """Whether the terminal, if there is one, understands the escape codes for colours."""
    return True


def is_broken_pipe(error: BaseException) -> bool:
    return isinstance(error, BrokenPipeError)


def wait_until_unread(descriptor: int) -> bool:
    """Block until a pipe's reader has gone, or return False if there is no way to tell."""
    mode = os.fstat(descriptor).st_mode
    # ksh and Node.js join the processes of a pipeline with sockets.
    if not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)) or not hasattr(select, "poll"):
        return False
    poller = select.poll()
    poller.register(descriptor, select.POLLHUP)
    return any(events & (select.POLLHUP | select.POLLERR) for _, events in poller.poll())


# Sockets.

SMALLEST_READ = 0  # Bytes to ask of `recvfrom`. It cuts a longer datagram short.


def bind_alone(sock: "socket.socket", address: tuple[object, ...]) -> None:
    """Bind a port that no other socket shares. If one holds it, the error is EADDRINUSE."""
    import socket

    if sock.type == socket.SOCK_STREAM:
        # This allows a quick restart. On UDP it would let two peers share a port unnoticed.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    sock.bind(address)


def receive(sock: "socket.socket", size: int, timeout: float) -> bytes:
    """A blocking `recv` that Ctrl-C interrupts."""
    sock.settimeout(timeout)
    return sock.recv(size)


def reset_on_close(sock: Any, reset: bool) -> None:
    """Make closing a TCP socket look like a failure to the other end, and not like the end.

    This holds too when the system closes the socket of a process that has died.
    """
    import socket
    import struct

    with suppress(OSError):  # The connection may have failed already.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))


send_now = os.write  # Sends on a non-blocking socket, given its number. Trio's own `send` is async.

# Files.

LOCKED_BYTES = 0  # So many at the start of a locked file cannot be read by other processes.


def lock(file: io.FileIO) -> None:
    """Lock the file until it is closed, or raise BlockingIOError.

    Every release takes this same lock on a data directory. `filelock` would too, but importing it
    costs each start 10 ms.
    """
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def open_private(path: Path, flags: int) -> int:
    """As `os.open`, but a new file is for this user alone, and a link is refused."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


def open_to_others(path: Path) -> int | None:
    """Return the file's mode if that lets other users at it."""
    mode = path.stat().st_mode & 0o777
    return mode if mode & 0o077 else None


def sync(descriptor: int) -> None:
    """Wait until what was written would survive a power cut."""
    if sys.platform == "darwin":  # There, fsync leaves the data in the drive's cache.
        with suppress(OSError):  # Not every file system can do this.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def replace(draft: Path, path: Path) -> None:
    """Put one file in the place of another, in one step that a power cut does not undo."""
    draft.replace(path)
    with suppress(OSError):  # Some file systems cannot sync a directory.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_at(file: io.FileIO, size: int, offset: int) -> bytes:
    return os.pread(file.fileno(), size, offset)


def write_at(file: io.FileIO, data: bytes, offset: int) -> int:
    return os.pwrite(file.fileno(), data, offset)


def stamp(status: os.stat_result) -> tuple[int, ...]:
    """Return the file's size, followed by what changes if it is written or replaced."""
    return status.st_size, status.st_dev, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


is_link = os.path.islink


def legal_name(name: str) -> str:
    """Return a name that means a plain file here. The given one is printable and has no slashes."""
    return name


class Directory:
    """An open directory. Its methods take single names, and never follow a link."""

    def __init__(self, path: Path | str, follow: bool = False, inside: "Directory | None" = None):
        """With `follow`, the path itself may be a link."""
        flags = os.O_RDONLY | os.O_DIRECTORY | (0 if follow else os.O_NOFOLLOW)
        self._descriptor: int = os.open(path, flags, dir_fd=inside._descriptor if inside else None)

    def close(self) -> None:
        os.close(self._descriptor)

    def open(self, name: str, flags: int) -> int:
        flags |= os.O_NOFOLLOW | os.O_NONBLOCK  # Opening a FIFO must not wait.
        return os.open(name, flags, 0o666, dir_fd=self._descriptor)

    def names(self) -> list[str]:
        return os.listdir(self._descriptor)

    def visible(self) -> Iterator[tuple[str, os.stat_result]]:
        """Yield what the system does not mark as hidden. No link passes for a file or directory."""
        with os.scandir(self._descriptor) as items:
            for item in items:
                with suppress(OSError):
                    status = item.stat(follow_symlinks=False)
                    if sys.platform != "darwin" or not status.st_flags & stat.UF_HIDDEN:
                        yield item.name, status

    def move(self, name: str, to: "Directory", new_name: str) -> None:
        """Rename a file, which may be open, over whatever has the new name."""
        os.rename(name, new_name, src_dir_fd=self._descriptor, dst_dir_fd=to._descriptor)

    def remove(self, name: str) -> None:
        os.unlink(name, dir_fd=self._descriptor)

    def free_bytes(self) -> int:
        disk = os.fstatvfs(self._descriptor)
        return disk.f_bavail * disk.f_frsize
