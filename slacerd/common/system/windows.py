"""Windows. `posix` says what each name means, and the comments here say what is different."""

import ctypes
import errno
import io
import msvcrt
import os
import re
import shutil
import signal
import socket
import stat
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from multiprocessing.context import SpawnContext

assert sys.platform == "win32"

# The process.

STOP_SIGNALS: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
HANG_UP_SIGNALS: tuple[int, ...] = ()
BREAK_SIGNALS: tuple[int, ...] = (signal.SIGBREAK,)
LONGEST_WAIT = 0.2  # Python sees Ctrl-C only between two calls.

# The other clocks tick only every 16 ms. This one also counts a suspend.
real_time = thread_time = time.perf_counter


def treat_break_as_interrupt() -> None:
    with suppress(ValueError):  # This is not the main thread.
        signal.signal(signal.SIGBREAK, lambda *_: signal.raise_signal(signal.SIGINT))


def allow_open_files() -> int:
    return 1 << 18  # Sockets count towards no limit.


def cores() -> int:
    return os.cpu_count() or 1


def worker_context(preload: str) -> "SpawnContext":
    import multiprocessing

    return multiprocessing.get_context("spawn")


async def wait_for_parent(sentinel: int) -> None:
    import trio

    await trio.lowlevel.WaitForSingleObject(sentinel)


# Standard output.


def prepare_output() -> None:
    """A pipe or a file would get the ANSI code page, which lacks most characters."""
    encoding = None if os.environ.get("PYTHONIOENCODING") else "utf-8"
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def shows_colour() -> bool:
    return "WT_SESSION" in os.environ  # Windows Terminal does. The old console prints the codes.


def is_broken_pipe(error: BaseException) -> bool:
    """The C library reports a pipe without a reader as an invalid argument."""
    if not isinstance(error, OSError) or error.filename:
        return False
    return error.errno == errno.EPIPE or (error.errno == errno.EINVAL and not error.winerror)


def wait_until_unread(descriptor: int) -> bool:
    return False


# Sockets.

SMALLEST_READ = 1 << 16  # A datagram that did not fit would be an error, and go uncounted.


def bind_alone(sock: socket.socket, address: tuple[object, ...]) -> None:
    """SO_REUSEADDR would take over a port that is in use, and a restart does not need it."""
    if sock.type == socket.SOCK_DGRAM:
        # Otherwise one peer could bind 127.0.0.1 and another 0.0.0.0. On TCP this option would
        # hold up a restart until the old connections had timed out.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, True)
    try:
        sock.bind(address)
    except PermissionError as error:  # No port is privileged, so it is held or reserved.
        raise OSError(errno.EADDRINUSE, error.strerror) from None


def receive(sock: socket.socket, size: int, timeout: float) -> bytes:
    deadline = real_time() + timeout
    while (left := deadline - real_time()) > 0:
        sock.settimeout(min(left, LONGEST_WAIT))
        with suppress(TimeoutError):
            return sock.recv(size)
    raise TimeoutError


def reset_on_close(sock: Any, reset: bool) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH", reset, 0))


def send_now(number: int, data: bytes) -> int:
    """A socket is no file here, so `os.write` cannot take it."""
    if number < 0:
        raise OSError(errno.EBADF, "the socket is closed")
    sock = socket.SocketType(socket.AF_INET, socket.SOCK_STREAM, 0, number)
    try:
        sock.setblocking(False)
        return sock.send(data)
    finally:
        sock.detach()


# Files.

LOCKED_BYTES = 1
_REPLACE_TRIES, _REPLACE_PAUSE = 20, 0.05  # The pause is in seconds.

_READ, _WRITE = 0x8000_0000, 0x4000_0000
_SHARE_READ_WRITE, _SHARE_DELETE = 3, 4
_CREATE_NEW, _OPEN_EXISTING = 1, 3
_ALLOW_DIRECTORY, _NO_FOLLOW = 0x0200_0000, 0x0020_0000
_IS_LINK = 0x2000_0000  # In a reparse tag. Junctions have it too, and files in a cloud do not.
# Full access for the owner, the system and administrators, and none inherited from the folder.
_PRIVATE = "D:P(A;;FA;;;OW)(A;;FA;;;SY)(A;;FA;;;BA)"
_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[0-9¹²³]) *(\.|$)", re.IGNORECASE)

_create_file = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
_create_file.argtypes = [LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE]
_create_file.restype = HANDLE


class _Security(ctypes.Structure):
    _fields_ = (("size", DWORD), ("descriptor", LPVOID), ("inherit", BOOL))


@cache
def _private() -> object:
    library, descriptor = ctypes.WinDLL("advapi32", use_last_error=True), LPVOID()
    parse = library.ConvertStringSecurityDescriptorToSecurityDescriptorW
    if not parse(_PRIVATE, 1, ctypes.byref(descriptor), None):
        raise ctypes.WinError(ctypes.get_last_error())
    return ctypes.pointer(_Security(ctypes.sizeof(_Security), descriptor, False))


def _is_link(status: os.stat_result) -> bool:
    return bool(status.st_reparse_tag & _IS_LINK)


def _open(path: str, flags: int, security: object = None, pin: bool = False) -> int:
    """As `os.open` with O_NOFOLLOW. Unless it is pinned, the open file can be moved or removed."""
    access = _READ | (_WRITE if flags & (os.O_WRONLY | os.O_RDWR) else 0)
    share = _SHARE_READ_WRITE | (0 if pin else _SHARE_DELETE)

    def create_file(how: int, options: int) -> int:
        handle = _create_file(path, access, share, security, how, options, None)
        if handle == HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return msvcrt.open_osfhandle(handle, os.O_NOINHERIT)

    if flags & os.O_CREAT and not os.path.lexists(path):
        with suppress(FileExistsError):
            return create_file(_CREATE_NEW, _NO_FOLLOW)
    if flags & os.O_EXCL:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)
    # _NO_FOLLOW would also bypass what fetches a cloud's file. So look first, and then make sure
    # that what was opened is what was looked at.
    if not _is_link(seen := os.lstat(path)):
        descriptor = create_file(_OPEN_EXISTING, _ALLOW_DIRECTORY)
        if os.fstat(descriptor).st_ino == seen.st_ino:
            return descriptor
        os.close(descriptor)
    raise OSError(errno.ELOOP, "it is a link", path)


def lock(file: io.FileIO) -> None:
    from filelock import lock_descriptor

    if not lock_descriptor(file.fileno(), blocking=False):
        raise BlockingIOError(errno.EAGAIN, "another process has locked it")


def open_private(path: Path, flags: int) -> int:
    """A file has no mode bits, so it gets an access list."""
    return _open(str(path), flags, _private(), pin=True)


def open_to_others(path: Path) -> int | None:
    return None  # Every file's mode reads as 0o666, whatever its access list says.


def sync(descriptor: int) -> None:
    os.fsync(descriptor)


def replace(draft: Path, path: Path) -> None:
    """A file cannot be replaced while it is open, as it briefly is in a virus scan or a backup."""
    for _ in range(_REPLACE_TRIES):
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(_REPLACE_PAUSE)
    return os.replace(draft, path)


def read_at(file: io.FileIO, size: int, offset: int) -> bytes:
    file.seek(offset)
    return file.read(size)


def write_at(file: io.FileIO, data: bytes, offset: int) -> int:
    file.seek(offset)
    return file.write(data)


def stamp(status: os.stat_result) -> tuple[int, ...]:
    """The device and `st_ctime` are left out, since `stat` and `fstat` may disagree on them."""
    return status.st_size, status.st_ino, status.st_mtime_ns


def is_link(path: Path) -> bool:
    """A junction is one too."""
    try:
        return _is_link(os.lstat(path))
    except OSError:
        return False


def legal_name(name: str) -> str:
    """A colon would name a drive or a hidden part of another file, and `CON.txt` is the console."""
    name = re.sub(r'[<>:"|?*]', "_", name).rstrip(". ")
    return f"_{name}" if _DEVICE.match(name) else name


class Directory:
    """Names are reached by their paths. That is safe because an open directory cannot be moved."""

    def __init__(self, path: Path | str, follow: bool = False, inside: "Directory | None" = None):
        if inside:
            full = inside._join(str(path))
        else:
            full = os.path.realpath(path) if follow else os.path.abspath(path)
        # This prefix lifts the limit of 260 characters, and makes no name mean a device.
        if not full.startswith("\\\\?\\"):
            full = "\\\\?\\" + ("UNC" + full[1:] if full.startswith("\\\\") else full)
        self._path: str = full
        if not stat.S_ISDIR(os.stat(full).st_mode):
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(path))
        self._descriptor = _open(full, os.O_RDONLY, pin=True)

    def close(self) -> None:
        os.close(self._descriptor)

    def open(self, name: str, flags: int) -> int:
        return _open(self._join(name), flags)

    def names(self) -> list[str]:
        return os.listdir(self._path)

    def visible(self) -> Iterator[tuple[str, os.stat_result]]:
        with os.scandir(self._path) as items:
            for item in items:
                with suppress(OSError):
                    status = os.lstat(item.path)  # The item's own `stat` lacks the file's number.
                    hidden = status.st_file_attributes & stat.FILE_ATTRIBUTE_HIDDEN
                    if not hidden and not _is_link(status):
                        yield item.name, status

    def move(self, name: str, to: "Directory", new_name: str) -> None:
        replace(Path(self._join(name)), Path(to._join(new_name)))

    def remove(self, name: str) -> None:
        os.unlink(self._join(name))

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._path).free

    def _join(self, name: str) -> str:
        return self._path.removesuffix("\\") + "\\" + name
