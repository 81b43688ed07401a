"""Collaborative spam filtering, as a sidecar: python spam.py MAIL [CONTROL]

MAIL holds a message a file. You sort mail from inbox/ into spam/ and good/. Whatever in inbox/ a
friend has seen as spam moves to suspect/.
"""

import hashlib
import json
import re
import sys
import time
from pathlib import Path

from slacerd.client import Client

OVERLAY = "spam"
ROUND = 1.0  # Seconds.
MOST = 1000  # Digests in a message.


def digests(folder):
    """Each message under a digest of its body's words, so that copies with other headers match."""
    for path in sorted(folder.iterdir(), reverse=True):
        body = re.split(rb"\r?\n\r?\n", path.read_bytes(), maxsplit=1)[-1]
        yield hashlib.sha256(b" ".join(body.lower().split())).hexdigest()[:32], path


def judge(peer, mail, message):
    """Report on a friend's message, and act on it if the friend deserves that."""
    try:
        theirs = set(json.loads(message["payload"]))
    except (ValueError, TypeError, RecursionError):  # Among these is a defector's `null`.
        theirs = None
    if theirs is None or any(digest in theirs for digest, _ in digests(mail / "good")):
        peer.report(0, message["id"], refused=True, overlay=OVERLAY)
        return
    peer.report(1, message["id"], overlay=OVERLAY)
    for digest, path in digests(mail / "inbox"):
        if digest in theirs:
            path.rename(mail / "suspect" / path.name)
            print(f"{path.name} is spam, says {message['id'][:8]}", flush=True)


def main(folder, control="127.0.0.1:7471"):
    mail, cursor, due = Path(folder), None, 0.0
    for name in ("inbox", "spam", "good", "suspect"):
        (mail / name).mkdir(parents=True, exist_ok=True)
    with Client(control, wait_for_daemon=30) as peer:
        while True:
            if time.monotonic() >= due:
                due = time.monotonic() + ROUND
                ours = None  # A defector takes, and spares itself the work of giving.
                if peer.strategy(OVERLAY) == "cooperate":
                    ours = [digest for digest, _ in digests(mail / "spam")][:MOST]
                peer.send(json.dumps(ours).encode(), overlay=OVERLAY)
            news = peer.events(cursor, max(0, due - time.monotonic()), OVERLAY)
            cursor = news["cursor"]
            for event in news["events"]:
                if event["kind"] == "message":
                    judge(peer, mail, event)


if __name__ == "__main__":
    main(*sys.argv[1:])
