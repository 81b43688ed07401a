"""The files on offer at one moment, searchable quickly enough for the packet path."""

import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from slacerd.apps.share.messages import MAX_FILES, File, Query

MAX_TRIED = 2000  # Names that hold a query's longest word, and are checked for the rest.


class Entry(NamedTuple):
    file: File
    path: tuple[str, ...]  # Within the folder.
    stamp: tuple[int, ...]  # Changes when the file does.


class Catalogue:
    def __init__(self, entries: Sequence[Entry] = ()) -> None:
        self.entries = sorted(entries, key=lambda entry: entry.path)
        self.by_digest = {entry.file.digest: entry for entry in self.entries}
        self._names = [_fold(entry.file.name) for entry in self.entries]
        self._text = "\n".join(self._names)
        self._starts = [0, *accumulate(len(name) + 1 for name in self._names)]

    def look_up(self, query: Query) -> list[File]:
        """The file with this digest, or those whose names hold all of these words."""
        if isinstance(query, bytes):
            return [self.by_digest[query].file] if query in self.by_digest else []
        words = sorted(_fold(query).split(), key=len, reverse=True)
        found: list[File] = []
        index = -1
        for _ in range(MAX_TRIED if words else 0):
            place = self._text.find(words[0], self._starts[index + 1])
            if place < 0 or len(found) == MAX_FILES:
                break
            index = bisect_right(self._starts, place) - 1
            if all(word in self._names[index] for word in words):
                found.append(self.entries[index].file)
        return found


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()
