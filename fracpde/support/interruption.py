"""Ctrl-C, SIGTERM and the closing of the terminal, put off until the run can be saved."""

import signal
import threading
from types import FrameType
from typing import Self

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_HANG_UP = (signal.SIGHUP,) if hasattr(signal, "SIGHUP") else ()


class Interrupted(KeyboardInterrupt):
    """A signal has ended the run."""

    def __init__(self, signal_number: int, message: str = "Interrupted.") -> None:
        super().__init__(message)
        self.signal_number = signal_number


class DeferredSignals:
    """While open, a signal is only noted in `received`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.received = 0

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._earlier = {
            number: signal.signal(number, self._note)
            for number in (*STOP_SIGNALS, *_HANG_UP)  # nohup ignores it, and that must hold.
            if in_main_thread and signal.getsignal(number) not in (signal.SIG_IGN, None)
        }
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.received == number == signal.SIGINT:
            raise Interrupted(number)
        self.received = number
