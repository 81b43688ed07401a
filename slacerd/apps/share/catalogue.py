"""The files on offer at one moment, searchable quickly enough for the packet path.

A look-up passes over the names once at most, and then checks a bounded number of them. It reports
its work in steps, each about as long as looking for one word in one name, so that the caller can
ration it.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

from slacerd.apps.share.messages import MAX_FILES, File, Query
from slacerd.apps.share.words import END, fold, words_of

# Checking the names that hold a query's longest word for its other words stops after this.
MAX_STEPS = 20_000
STEPS_PER_NAME = 8  # To find such a name, before any word is checked.
CHARACTERS_PER_STEP = 64  # Of the pass over the names.


class Entry(NamedTuple):
    file: File
    path: tuple[str, ...]  # Within the folder.
    stamp: tuple[int, ...]  # Changes when the file does.


class Catalogue:
    def __init__(self, entries: Sequence[Entry] = ()) -> None:
        self.entries = sorted(entries, key=lambda entry: entry.path)
        self.by_digest = {entry.file.digest: entry for entry in self.entries}
        self._names = [fold(entry.file.name).replace(END, " ") + END for entry in self.entries]
        self._text = "".join(self._names)
        self._starts = [0, *accumulate(map(len, self._names))]

    def look_up(self, query: Query, charge: Callable[[int], object] = int) -> list[File]:
        """The file with this digest, or those whose names hold all of these words."""
        if isinstance(query, bytes):
            return [self.by_digest[query].file] if query in self.by_digest else []
        folded = fold(query)
        charge(2 * len(folded))  # Folding can make it eighteen times as long.
        if not (words := words_of(folded)):
            return []
        longest, *others = words
        found: list[File] = []
        steps = passed = 0
        while steps < MAX_STEPS and len(found) < MAX_FILES:
            place = self._text.find(longest, passed)
            if place < 0:
                passed = len(self._text)
                break
            index = bisect_right(self._starts, place) - 1
            name, passed = self._names[index], self._starts[index + 1]
            steps += STEPS_PER_NAME
            for position, word in enumerate(others):
                steps += 1
                if word not in name:
                    # The word that one name lacks is the likeliest to rule out the next.
                    others[0], others[position] = word, others[0]
                    break
            else:
                found.append(self.entries[index].file)
        charge(steps + passed // CHARACTERS_PER_STEP)
        return found
