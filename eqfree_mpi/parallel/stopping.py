"""The wish to stop early: a signal on this rank, or the end of the time allowed."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Local to a rank. The ensemble shares it with the others in its next Allreduce."""

    def __init__(self, max_minutes: float | None = None) -> None:
        self._deadline = None if max_minutes is None else time.monotonic() + 60 * max_minutes
        self._signalled = False

    def reason(self) -> str | None:
        if self._signalled:
            return "a signal"
        if self._deadline is not None and time.monotonic() > self._deadline:
            return "the time limit"
        return None

    @contextmanager
    def listening(self, wanted: bool = True) -> Iterator[None]:
        """Catch USR1, TERM and INT for the duration, and any that `hold_signals` kept waiting."""
        if not wanted or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: object) -> None:
            self._signalled = True

        previous = {number: signal.signal(number, note) for number in SIGNALS}
        blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def hold_signals() -> None:
    """Keep a scheduler's signals waiting while the libraries load, when they would be fatal."""
    signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGUSR1, signal.SIGTERM))
