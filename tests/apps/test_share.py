"""Files between real peers."""

import hashlib
import json
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random

import pytest

from slacerd.apps.share.messages import BLOCK
from slacerd.client import Client, RemoteError
from tests.support import PATIENCE, SLACERD, Daemon, Process, eventually, invoke

ROOT = Path(__file__).parents[2]
QUICK = ("--wait", 0.2)


@contextmanager
def sharer(folder, *arguments, app="share", **options):
    settings = ("--app", app, "--share-folder", folder, "--m", 0, "--mr", 0, "--no-imitate")
    with Daemon(*settings, *arguments, env={"PYTHONPATH": ROOT}, **options) as daemon:
        daemon.folder = folder
        yield daemon


def share(daemon, *arguments):
    return invoke("share", *arguments, "--control", daemon.control)


def offer(daemon, name, size):
    """Returns the content, the same for the same size, and its hash."""
    content = Random(size).randbytes(size)
    (daemon.folder / name).parent.mkdir(exist_ok=True)
    (daemon.folder / name).write_bytes(content)
    hash = hashlib.sha256(content).hexdigest()
    daemon.until(lambda: hash in share(daemon, "list").stdout)
    return content, hash


def find(daemon, *words):
    def search():  # A peer that has no friends yet prints nothing.
        return json.loads(share(daemon, "search", *words, *QUICK, "--json").stdout or "[]")

    return eventually(search)


def get(daemon, hash, *arguments):
    done = share(daemon, "get", hash, "--json", *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def part(daemon, hash):
    return daemon.folder / f".slacerd-v1-{hash}.part"


@pytest.fixture(scope="module")
def ends(tmp_path_factory):
    """Two peers that have joined a swarm of twelve."""
    folder = tmp_path_factory.mktemp
    with ExitStack() as held:
        swarm = held.enter_context(sharer(folder("swarm"), "--peers", 10))
        joining = ("--join", swarm.address, "--share-max-size", 8)
        a, b = (held.enter_context(sharer(folder(name), *joining)) for name in "ab")
        eventually(lambda: a.friends() and b.friends())
        yield a, b


@pytest.mark.parametrize("size", [0, 1, BLOCK, 3_000_001])
def test_a_file_crosses_a_live_swarm_byte_for_byte(ends, size):
    a, b = ends
    content, hash = offer(a, f"music/Song of {size}.ogg", size)
    found = {"hash": hash, "size": size, "name": f"music/Song of {size}.ogg", "holders": 1}
    eventually(lambda: found in find(b, "song", "MUSIC"))
    done = get(b, hash)
    assert (done["path"], done["fetched"]) == (str(b.folder / f"Song of {size}.ogg"), size)
    assert Path(done["path"]).read_bytes() == content
    assert not part(b, hash).exists()
    assert get(b, hash.upper()) == done | {"fetched": 0}
    assert hash in share(b, "list").stdout


def test_a_file_is_found_as_people_type_and_its_transfer_is_logged(ends):
    a, b = ends
    content, hash = offer(a, "Holiday Vidéo.mp4", 2 * BLOCK + 11)
    offer(a, "Holiday.mp4.txt", 12)
    for words in ("*.mp4", "video"):
        assert [file["hash"] for file in find(b, words)] == [hash]
    assert Path(get(b, hash[:8])["path"]).read_bytes() == content
    for daemon, other, event in ((b, a, "fetch finished"), (a, b, "upload finished")):
        line = eventually(lambda d=daemon, e=event: [x for x in d.logs(e) if x["hash"] == hash])[0]
        assert (line["name"], line["peer"]) == ("Holiday Vidéo.mp4", other.id)


def test_a_hostile_name_stays_text_and_inside_the_folder(ends):
    a, b = ends
    _, hash = offer(a, "evil\x1b[2J\n..\\..\\.profile", 7)
    assert r"evil\x1b[2J\n" in eventually(lambda: share(b, "search", "evil", *QUICK).stdout)
    assert get(b, hash)["path"] == str(b.folder / "profile")


def test_a_damaged_partial_file_is_fetched_anew(ends):
    a, b = ends
    content, hash = offer(a, "damaged", 4 * BLOCK)
    part(b, hash).write_bytes(bytes(2 * BLOCK))
    find(b, hash)
    assert get(b, hash, "--name", "mended")["fetched"] == len(content)
    assert (b.folder / "mended").read_bytes() == content


def test_a_file_above_the_limit_is_not_fetched(ends):
    a, b = ends
    _, hash = offer(a, "large", (8 << 20) + 1)
    eventually(lambda: "raise the daemon's --share-max" in share(b, "get", hash, *QUICK).stderr)
    assert not part(b, hash).exists()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (("get", "abc"), 2, "no SHA-256"),
        (("get", "0" * 64, "--name", "../x"), 1, "no plain file name"),
        (("get", "0" * 64, *QUICK), 1, "no peer within reach"),
        (("search", "absent", *QUICK), 1, "nothing was found"),
        (("get", "0" * 12), 1, "search first"),
        (("search", "*"), 1, "more than wildcards"),
        (("search", " "), 1, "needs words"),
        (("search", "x", "--hops", 4), 1, "--share-hops, 3"),
    ],
)
def test_a_mistake_is_one_line(ends, arguments, status, message):
    done = share(ends[1], *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert message in done.stderr


def test_a_corrupt_copy_is_refused_and_a_good_one_is_taken(tmp_path):
    with (
        sharer(tmp_path / "bad", app="tests.apps.plugins:Corrupting") as bad,
        sharer(tmp_path / "me", "--join", bad.address) as me,
    ):
        content, hash = offer(bad, "file", 3 * BLOCK)
        find(me, hash)
        with Client(me.control, timeout=PATIENCE) as client:

            def refused():
                with pytest.raises(RemoteError) as caught:
                    client.share_get(hash, wait=0.2)
                return "a corrupt copy was refused" in str(caught.value)

            eventually(refused)
        assert os.listdir(me.folder) == []
        assert me.logs("corrupt copy refused")[0]["holder"] == bad.id
        eventually(lambda: bad.id not in me.friends())

        with sharer(tmp_path / "good", "--join", me.address) as good:
            offer(good, "file", 3 * BLOCK)
            eventually(lambda: share(me, "get", hash).returncode == 0)
        assert (me.folder / "file").read_bytes() == content


def test_a_fetch_keeps_to_the_budget_and_resumes_after_a_crash(tmp_path):
    with sharer(tmp_path / "a") as a:
        content, hash = offer(a, "file", 150 * BLOCK + 1)
        with sharer(tmp_path / "b", "--join", a.address, "--share-budget", 4) as b:
            find(b, hash)
            before = b.status()["cycles"]
            with Process("share", "get", hash, "--control", b.control) as getting:
                getting.until(lambda: part(b, hash).exists())
                getting.until(lambda: part(b, hash).stat().st_size > 5 * BLOCK)
                (progress,) = b.call("share.transfers")
                assert progress["received"] <= 4 * BLOCK * (b.status()["cycles"] - before + 2)
                assert f"{hash[:12]}  from {a.id[:12]}" in share(b, "transfers").stdout
                assert f"{hash[:12]}    to {b.id[:12]}" in share(a, "transfers").stdout
                b.kill()
                assert getting.wait() == 1
        kept = part(b, hash).stat().st_size // BLOCK * BLOCK
        assert 0 < kept < len(content)
        with sharer(b.folder, "--join", a.address) as b:
            find(b, hash)
            assert get(b, hash)["fetched"] == len(content) - kept
            assert (b.folder / "file").read_bytes() == content


def test_a_folder_that_is_renamed_is_a_fault_until_it_is_made_again(ends, tmp_path):
    content, hash = offer(ends[0], "wanted", 123)
    with sharer(tmp_path / "me", "--join", ends[0].address) as me:
        offer(me, "old", 1)
        me.folder.rename(tmp_path / "elsewhere")
        assert share(me, "list").stdout == ""
        eventually(lambda: any("--share-folder" in fault for fault in me.status()["faults"]))
        with pytest.raises(FileNotFoundError) as gone:  # Each system has its own words for it.
            me.folder.stat()
        assert gone.value.strerror in share(me, "get", hash).stderr

        me.folder.mkdir()
        offer(me, "new", 2)
        find(me, hash)
        assert Path(get(me, hash)["path"]).read_bytes() == content
        assert [file["name"] for file in me.call("share.list")] == ["new", "wanted"]
        eventually(lambda: not any("--share-folder" in fault for fault in me.status()["faults"]))


@pytest.mark.system
def test_a_drive_that_is_mounted_on_the_folder_is_offered_and_can_be_unmounted(tmp_path):
    if os.geteuid() or subprocess.call(["unshare", "--mount", "true"]):
        pytest.skip("a mount namespace needs root")
    with sharer(tmp_path, command=("unshare", "--mount", *SLACERD)) as daemon:
        namespace = f"/proc/{daemon.pid}/ns/mnt"
        assert os.readlink(namespace) != os.readlink("/proc/self/ns/mnt")
        inside = ("nsenter", f"--mount={namespace}")
        offer(daemon, "below", 1)
        subprocess.check_call([*inside, "mount", "-t", "tmpfs", "none", tmp_path])
        subprocess.check_call([*inside, "touch", tmp_path / "above"])
        assert [file["name"] for file in daemon.call("share.list")] == ["above"]
        eventually(lambda: subprocess.call([*inside, "umount", tmp_path]) == 0)
        assert [file["name"] for file in daemon.call("share.list")] == ["below"]
