"""Signals that ask a run to save its progress and stop."""

import signal
from types import FrameType


class StopRequest:
    """True once SIGUSR1, SIGTERM or SIGINT has come. A second Ctrl-C ends the process at once."""

    def __init__(self) -> None:
        self._is_requested = False

    def listen(self) -> None:
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._is_requested = True
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    def __call__(self) -> bool:
        return self._is_requested
