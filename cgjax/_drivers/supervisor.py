"""Watching the clock and the keyboard, between the evaluations of a stepped run or the chunks of a compiled one."""

import math
import signal
import sys
import threading
import time
from types import TracebackType
from typing import Any, Self

import jax

from cgjax._base.status import Status

# Seconds. A chunk of this length is long enough to hide its dispatch, and short enough to feel immediate.
_CHUNK = 0.2


def first_chunk(numbers: float, work: float, platform: str = "cpu") -> int:
    """The evaluations that surely fit in a chunk, if each reads that many `numbers` and does that `Objective.work`."""
    return max(1, int((10**6 if platform == "cpu" else 10**8) / max(numbers, work / 4)))


def next_chunk(size: int, seconds: float, aim: float = _CHUNK) -> int:
    """The size of a chunk that will take about `aim` seconds, after one of `size` took `seconds`."""
    return int(min(max(1, size * min(16, aim / max(seconds, 1e-9))), 2**24))


class Supervisor:
    """Sizes the chunks, draws the progress line, and turns Ctrl-C into a status."""

    def __init__(self, *, size: int = 0, time_limit: float | None = None, progress: bool = False) -> None:
        # Each chunk allocates its working vectors afresh, so with millions of unknowns it is made longer.
        self.aim = min(max(_CHUNK, 1e-7 * size), 5 * _CHUNK, math.inf if time_limit is None else time_limit / 4)
        self.time_limit, self.progress = time_limit, progress
        self.entered = self.began = self.last = time.monotonic()
        self.drawn = -float("inf")
        self.taken = self.compiling = 0.0
        self.thread = threading.get_ident()
        self.interrupted = self.reported = self.listening = False

    def __enter__(self) -> Self:
        if self.is_watched:
            jax.monitoring.register_event_duration_secs_listener(self._on_event)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self.is_watched:
            jax.monitoring.unregister_event_duration_listener(self._on_event)
        if self.listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.progress:
            print(file=sys.stderr)
        if self.interrupted and kind is None:
            if not self.reported:  # It came during the last chunk, so no status tells of it.
                raise KeyboardInterrupt
            print("cgjax: interrupted; returning the best point so far.", file=sys.stderr)

    @property
    def is_watched(self) -> bool:
        return self.progress or self.time_limit is not None

    def _on_event(self, event: str, duration_secs: float, **_: Any) -> None:
        """JAX reports its tracing, lowering and compiling. A stepped run does those when it first needs a function."""
        if event.startswith("/jax/core/compile/") and threading.get_ident() == self.thread:
            self.compiling += duration_secs

    def check(self) -> Status | None:
        """Why the run should end here, if it should. Compiling does not count in its time."""
        now = time.monotonic()
        self.taken, self.last = now - self.last, now
        # A trace inside a trace is reported twice.
        self.began, self.compiling = self.began + min(self.compiling, self.taken), 0.0
        self.listen()
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.time_limit is not None and now - self.began >= self.time_limit else None

    def next_chunk(self, size: int) -> int:
        """The size of the next chunk, if one of `size` came before the last check."""
        return next_chunk(size, self.taken, self.aim)

    @property
    def wants_report(self) -> bool:
        return self.progress and time.monotonic() - self.drawn >= _CHUNK / 2

    def report(self, at: Any, *, final: bool = False) -> None:
        """`at` is a result, or unless it is `final`, an `Iterate`."""
        if final and self.interrupted:
            self.reported = bool(at.status == Status.INTERRUPTED)
        if self.progress:
            counts = f"{at.num_steps} steps, {at.num_evals} evaluations"
            self.show(f"{counts}, f = {float(at.value):.6g}, |g| = {float(at.grad_norm):.2e}", final=final)

    def show(self, text: str, *, final: bool = False) -> None:
        now = time.monotonic()
        if final or self.wants_report:
            self.drawn = now
            print(f"\rcgjax: {text}, {now - self.began:.1f} s  ", end="", file=sys.stderr, flush=True)

    def should_stop(self) -> bool:
        """Whether Ctrl-C was pressed. A caller that hears so must tell of it by a status."""
        self.reported |= self.interrupted
        return self.reported

    def listen(self) -> None:
        """Catch Ctrl-C from here on, now that there is a point to return."""
        ours = not self.listening and threading.current_thread() is threading.main_thread()
        if ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._on_interrupt)
            self.listening = True

    def _on_interrupt(self, *_: Any) -> None:
        # A quick solve leaves Ctrl-C alone, so that a script that makes many of them can still be stopped.
        if self.interrupted or time.monotonic() - self.entered < _CHUNK / 4:
            raise KeyboardInterrupt
        self.interrupted = True
