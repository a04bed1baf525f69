"""What the engine raises, and what it warns with."""


class Error(Exception):
    """A fault in a program, in its data, or in a run. Its text is what the command would print."""

    __module__ = "slog_jit"


class SlogWarning(UserWarning):
    """Something in a program or its data that is probably a slip."""

    __module__ = "slog_jit"
