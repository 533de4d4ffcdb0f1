"""The exceptions. A file that cannot be opened raises Python's own `OSError`."""


class FeederscopeError(Exception):
    """The base of this package's exceptions."""


class InputError(FeederscopeError, ValueError):
    """A grid, a reading or an option is wrong. The message names it, and the cause."""


class UnsupportedError(InputError):
    """The input is valid, but this call does not cover it."""


class NoSolutionError(FeederscopeError):
    """The problem has no solution, or none was found."""


class FeederscopeWarning(UserWarning):
    """Part of a result is missing, or cannot be relied on."""
