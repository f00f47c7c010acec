"""Watching the clock and the keyboard, between the evaluations of a stepped run or the chunks of a compiled one."""

import math
import signal
import sys
import threading
import time
from typing import Any, Self

import jax

from cgjax._base.status import Status

# Seconds. A chunk of this length is long enough to hide its dispatch, and short enough to feel immediate.
_CHUNK = 0.2


def first_chunk(numbers: float, work: float, platform: str = "cpu") -> int:
    """The evaluations that surely fit in a chunk, if each reads that many `numbers` and does that `Objective.work`."""
    return max(1, int((10**6 if platform == "cpu" else 10**8) / max(numbers, work / 4)))


def next_chunk(evals: int, seconds: float, aim: float = _CHUNK) -> int:
    """The evaluations that will take about `aim` seconds, after a chunk of `evals` took `seconds`."""
    return int(min(max(1, evals * min(16, aim / max(seconds, 1e-9))), 2**24))


class Supervisor:
    """Keeps the time limit, draws the progress line, and turns Ctrl-C into a status."""

    def __init__(self, *, size: int = 0, time_limit: float | None = None, progress: bool = False) -> None:
        self.time_limit = math.inf if time_limit is None else time_limit
        self.progress = progress
        self.is_watched = progress or time_limit is not None
        # Each chunk allocates its working vectors afresh, so with millions of unknowns it is made longer.
        self.chunk_seconds = min(max(_CHUNK, 1e-7 * size), 5 * _CHUNK, self.time_limit / 4)
        self.entered_at = self.began_at = self.checked_at = time.monotonic()  # Compiling moves `began_at` later.
        self.drawn_at = -math.inf
        self.last_interval = self.seconds_compiling = 0.0
        self.thread = threading.get_ident()
        self.listening = self.interrupted = self.status_tells_of_it = False

    def __enter__(self) -> Self:
        if self.is_watched:
            jax.monitoring.register_event_duration_secs_listener(self._on_event)
        return self

    def __exit__(self, exception: type | None, *_: Any) -> None:
        if self.is_watched:
            jax.monitoring.unregister_event_duration_listener(self._on_event)
        if self.listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.progress:
            print(file=sys.stderr)
        if self.interrupted and exception is None:
            if not self.status_tells_of_it:  # Ctrl-C came during the last chunk.
                raise KeyboardInterrupt
            print("cgjax: interrupted; returning the best point so far.", file=sys.stderr)

    def check(self) -> int:
        """The status with which the run should end here, or 0. Compiling does not count in its time."""
        now = time.monotonic()
        self.last_interval = now - self.checked_at
        self.checked_at = now
        self.began_at += min(self.seconds_compiling, self.last_interval)  # A trace inside a trace is reported twice.
        self.seconds_compiling = 0.0
        self.listen()
        if self.interrupted:
            return Status.INTERRUPTED.value
        return Status.TIME_LIMIT.value if now - self.began_at >= self.time_limit else 0

    def _on_event(self, event: str, duration_secs: float, **_: Any) -> None:
        """JAX reports its tracing, lowering and compiling. A stepped run does those when it first needs a function."""
        if event.startswith("/jax/core/compile/") and threading.get_ident() == self.thread:
            self.seconds_compiling += duration_secs

    @property
    def wants_report(self) -> bool:
        return self.progress and time.monotonic() - self.drawn_at >= _CHUNK / 2

    def report(self, at: Any, *, final: bool = False) -> None:
        """`at` is a result, or unless it is `final`, an `Iterate`."""
        if final and self.interrupted:
            self.status_tells_of_it = bool(at.status == Status.INTERRUPTED)
        if self.progress:
            counts = f"{at.num_steps} steps, {at.num_evals} evaluations"
            self.show(f"{counts}, f = {float(at.value):.6g}, |g| = {float(at.grad_norm):.2e}", final=final)

    def show(self, text: str, *, final: bool = False) -> None:
        if self.wants_report or (final and self.progress):
            self.drawn_at = time.monotonic()
            print(f"\rcgjax: {text}, {self.drawn_at - self.began_at:.1f} s  ", end="", file=sys.stderr, flush=True)

    def listen(self) -> None:
        """Catch Ctrl-C from here on, now that there is a point to return."""
        may_listen = not self.listening and threading.current_thread() is threading.main_thread()
        if may_listen and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._on_interrupt)
            self.listening = True

    def _on_interrupt(self, *_: Any) -> None:
        # A quick solve leaves Ctrl-C alone, so that a script that makes many of them can still be stopped.
        if self.interrupted or time.monotonic() - self.entered_at < _CHUNK / 4:
            raise KeyboardInterrupt
        self.interrupted = True

    def should_stop(self) -> bool:
        """Whether Ctrl-C was pressed. A caller that hears so must tell of it by a status."""
        self.status_tells_of_it |= self.interrupted
        return self.status_tells_of_it
