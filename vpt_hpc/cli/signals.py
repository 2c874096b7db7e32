"""Signals that ask a run to save its progress and stop, and Ctrl-C without a traceback."""

import os
import signal
import sys
import time
from types import FrameType
from typing import Any, Self

_ECHO_SECONDS = 1.0
"""A signal sent to both a process and its group comes twice within this time."""
_STOPS = [getattr(signal, n) for n in ("SIGUSR1", "SIGTERM", "SIGINT") if hasattr(signal, n)]


class StopRequest:
    """Once it listens, true after SIGUSR1, SIGTERM or SIGINT. Any other Ctrl-C interrupts.

    As a context it swallows what follows from an interruption, which libraries turn into errors of
    many kinds.
    """

    def __init__(self, is_whole_process: bool = False) -> None:
        self._is_whole_process, self._listens, self.has_interrupted = is_whole_process, False, False
        self._requested_at: float | None = None

    def __enter__(self) -> Self:
        self._handlers = {number: signal.getsignal(number) for number in _STOPS}
        self._hook, sys.unraisablehook = sys.unraisablehook, self._unraisable
        if self._handlers[signal.SIGINT] != signal.SIG_IGN:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *_: object) -> bool:
        sys.unraisablehook = self._hook
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_IGN if self._is_whole_process else handler)
        return self.has_interrupted

    def listen(self) -> None:
        self._listens = True
        for number in _STOPS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._listens and self._requested_at is None:
            self._requested_at = time.monotonic()
        elif (
            number == signal.SIGINT and time.monotonic() > (self._requested_at or 0) + _ECHO_SECONDS
        ):
            self.has_interrupted = True
            raise KeyboardInterrupt

    def _unraisable(self, report: Any) -> None:
        """Python drops an interruption that comes in a destructor or a callback from C."""
        if not self.has_interrupted:
            self._hook(report)
        elif report.exc_type is KeyboardInterrupt:
            os.write(2, b"vpt-hpc: Interrupted.\n")
            os._exit(1)

    def __call__(self) -> bool:
        return self._requested_at is not None
