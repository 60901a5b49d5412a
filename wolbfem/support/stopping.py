"""When to stop early: a time limit, or a signal."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from wolbfem.support.log import log
from wolbfem.support.parallel import Comm, largest

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SIGNAL_STATUS = 128  # a shell reports death by a signal as this plus its number
_REASONS = ("", "the time limit", "a signal")


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start, self._limit = time.monotonic(), limit or math.inf
        self._signal = 0  # the number of the first one caught
        self._told = 0  # the number in `_REASONS` of the weightiest that ended some work

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    def stop_reason(self, comm: Comm, sooner: float | None = None) -> str:
        """Collective, so that the ranks agree. `sooner` is a further limit. Empty if there is no reason to stop."""
        seconds = self.seconds
        own = 2 if self._signal else int(seconds > self._limit)
        is_past_sooner = seconds > (sooner or math.inf)
        agreed = largest(comm, max(own, 0.5 * is_past_sooner))  # `sooner` ends one stage, and not the run
        self._told = max(self._told, math.floor(agreed))
        return _REASONS[math.ceil(agreed)]

    def cut_short_by(self, comm: Comm) -> str:
        """The reason for which any work so far was told to stop, or else nothing. Collective."""
        return _REASONS[int(largest(comm, self._told))]

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first signal asks for an orderly end. A second Ctrl-C interrupts as usual."""

        def catch(number: int, frame: Any) -> None:
            if not self._signal:
                self._signal = number
                with suppress(RuntimeError):  # the signal may have come in the middle of another line
                    log.info("Stopping, and saving the work so far. Press Ctrl-C again to quit without saving.")
            elif number == signal.SIGINT:
                raise KeyboardInterrupt

        with _handling(_SIGNALS, catch):
            yield

    def pass_signal_on(self, comm: Comm, result: object) -> None:
        """Once the work is saved, a signal that any rank caught has its usual effect on all. Collective.

        The exception carries the `result`, for a caller that wants to go on.
        """
        number = int(largest(comm, self._signal))
        if not number:
            return
        handler = signal.getsignal(number)
        if callable(handler) and handler is not signal.default_int_handler:
            handler(number, None)
            return
        error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(_SIGNAL_STATUS + number)
        error.result = result  # type: ignore[union-attr]
        raise error


@contextmanager
def deferring_interrupts() -> Iterator[list[KeyboardInterrupt]]:
    """For PETSc's calls back into Python, through which an exception cannot pass without a stack being printed.

    Gives the list of interrupts so far, so that the work can end soon. The first is raised after the block.
    """
    handler, interrupts = signal.getsignal(signal.SIGINT), list[KeyboardInterrupt]()

    def defer(number: int, frame: Any) -> None:
        try:
            handler(number, frame)  # type: ignore[misc,operator]
        except KeyboardInterrupt as interrupt:
            interrupts.append(interrupt)

    with _handling((signal.SIGINT,) if callable(handler) else (), defer):
        yield interrupts
    if interrupts:
        raise interrupts[0]


@contextmanager
def _handling(numbers: tuple[signal.Signals, ...], handler: Any) -> Iterator[None]:
    on_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in numbers if on_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
