"""The other side's fault. Bad bytes raise this, and nothing else."""


class Refused(Exception):
    """A packet is dropped. The reason is a fixed word, under which the drop is counted."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
