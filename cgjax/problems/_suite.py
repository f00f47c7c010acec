"""What the suites share: choosing functions and sizes, known minima, and making a problem of each."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cgjax._base import checks
from cgjax.problems._problem import Problem

T = TypeVar("T")
# From n, the least value and a point that has it. Either is None where it is not known.
Known = Callable[[int], tuple[float | None, np.ndarray | None]]


def blockwise(point: Sequence[float], value: float = 0.0, offset: float = 0.0) -> Known:
    """A minimiser that repeats `point`, each block adding `value`."""
    return lambda n: (offset + value * n / len(point), np.resize(np.array(point, float), n))


ONES, ZEROS = blockwise([1]), blockwise([0])


def index(n: int) -> np.ndarray:
    """1, 2, …, n."""
    return np.arange(1.0, n + 1)


class Entry(NamedTuple):
    """A function whose usual size is `n`. It takes any multiple of `block` from `smallest` to `largest`."""

    fun: Callable[..., Any]
    start: Any  # Numbers to repeat, or a function of n.
    known: Known | None
    n: int
    block: int = 1
    smallest: int = 2
    largest: float = math.inf


def chosen(kind: str, catalogue: Mapping[str, T], names: Iterable[str] | None) -> Mapping[str, T]:
    """The named part of `catalogue`, or all of it. Each comes once, since a suite's names must be unique."""
    if names is None:
        return catalogue
    spellings = {name: name for name in catalogue}
    found = [checks.look_up(kind, name, spellings) for name in ([names] if isinstance(names, str) else names)]
    return {name: catalogue[name] for name in found}


def chosen_sizes(sizes: Iterable[int], *limits: int) -> list[int]:
    if not isinstance(sizes, Iterable):
        raise TypeError(f"`sizes` must be a list of sizes, such as [{sizes!r}].")
    return sorted({checks.size("sizes", n, *limits) for n in sizes})


def build(entries: Mapping[str, Entry], functions: Iterable[str] | None, sizes: Iterable[int] | None) -> list[Problem]:
    """Each chosen function at its usual size, or at each of `sizes` that it can take."""
    wanted = None if sizes is None else chosen_sizes(sizes, 1)
    return [
        _problem(name, entry, n)
        for name, entry in chosen("function", entries, functions).items()
        for n in ([entry.n] if wanted is None else wanted)
        if entry.smallest <= n <= entry.largest and n % entry.block == 0
    ]


def _problem(function: str, entry: Entry, n: int) -> Problem:
    x0 = np.resize(np.array(entry.start(n) if callable(entry.start) else entry.start, float), n)
    minimum, minimiser = entry.known(n) if entry.known else (None, None)
    return Problem(f"{function}/{n}", entry.fun, x0, function=function, minimum=minimum, minimiser=minimiser)
