"""Turning signals into a request to stop, which is answered at a safe moment."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Iterator
from signal import Signals
from types import FrameType

_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP")  # Windows has only two
STOP_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


class Stopped(BaseException):
    """Leaves a step that has nothing to save. `except Exception` must not swallow it."""


class StopRequest:
    def __init__(self) -> None:
        self.signal: signal.Signals | None = None  # the first that came
        self.since = 0.0  # when, on the monotonic clock
        self.insisted = False  # Ctrl-C came again
        self._depth = 0
        self._interrupting = False
        self._interrupting_if_insisted = False

    @contextlib.contextmanager
    def interrupting(self) -> Iterator[None]:
        """Raise Stopped at once if a signal has come or comes, as in a download or a start-up."""
        self._interrupting = True
        try:
            self._raise_if_asked()
            yield
        except SystemExit as leaving:
            if leaving.code != signal.SIGTERM:
                raise
            self.note(signal.SIGTERM)  # it met the handler that ray.init sets
        except Exception:
            self._raise_if_asked()  # an interrupted import fails with an error of its own
            raise
        finally:
            self._interrupting = False
            self._install()
        self._raise_if_asked()

    @contextlib.contextmanager
    def interrupting_if_insisted(self) -> Iterator[None]:
        """Raise Stopped at a second Ctrl-C."""
        self._interrupting_if_insisted = True
        try:
            yield
        finally:
            self._interrupting_if_insisted = False

    def note(self, number: Signals) -> None:
        if self.signal is None:
            self.signal, self.since = number, time.monotonic()

    def _raise_if_asked(self) -> None:
        if self.signal:
            raise Stopped

    def _install(self) -> None:
        for number in _catchable():
            under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
            if not under_nohup:
                signal.signal(number, self._handle)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        self.insisted |= self.signal is not None and number == signal.SIGINT
        self.note(signal.Signals(number))
        if self._interrupting or (self.insisted and self._interrupting_if_insisted):
            # A further signal must not break into the clean-up.
            self._interrupting = self._interrupting_if_insisted = False
            raise Stopped


def _catchable() -> tuple[Signals, ...]:
    """Python hands signals to its main thread alone."""
    return STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()


@functools.cache
def _request() -> StopRequest:
    return StopRequest()


@contextlib.contextmanager
def catching() -> Iterator[StopRequest]:
    """Note the signals instead of dying of them. Nested uses share one request."""
    request = _request()
    handlers = {number: signal.getsignal(number) for number in _catchable()}
    request._depth += 1
    request._install()
    mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    try:
        yield request
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        request._depth -= 1
        if not request._depth:
            _request.cache_clear()
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
