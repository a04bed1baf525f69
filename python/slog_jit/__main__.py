"""The `slog-jit` command."""

import signal
import sys

from . import _native


def main() -> int:
    # The command handles Ctrl-C as it would in a process of its own.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.main(["slog-jit", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
