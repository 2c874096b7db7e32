"""Signals that ask a run to save its progress and stop."""

import signal
import time
from types import FrameType

_ECHO_SECONDS = 1.0
"""A signal sent to both a process and its group comes twice within this time."""


class StopRequest:
    """True once SIGUSR1, SIGTERM or SIGINT has come. A later Ctrl-C does not wait any more."""

    def __init__(self) -> None:
        self._requested_at: float | None = None

    def listen(self) -> None:
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._requested_at is None:
            self._requested_at = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._requested_at + _ECHO_SECONDS:
            raise KeyboardInterrupt

    def __call__(self) -> bool:
        return self._requested_at is not None
