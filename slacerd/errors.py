"""The errors that a user reads. Each message is one line: the cause, then the fix."""


class SlacerdError(Exception):
    """Something could not be done. A command that meets this exits with status 1."""


class InputError(SlacerdError):
    """A flag, a setting or a file is wrong. A command that meets this exits with status 2."""
