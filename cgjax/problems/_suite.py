"""Suites whose functions have one standard start, and a size that is fixed or free."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cgjax._base import checks
from cgjax.problems._problem import Problem

# From n, the least value and a point that has it. Either is None where it is not known.
Known = Callable[[int], tuple[float | None, np.ndarray | None]]


def blockwise(point: Sequence[float], value: float = 0.0, offset: float = 0.0) -> Known:
    """A minimiser that repeats `point`, each block adding `value`."""
    return lambda n: (offset + value * n / len(point), np.resize(np.array(point, float), n))


ONES, ZEROS = blockwise([1]), blockwise([0])


def least(value: float) -> Known:
    """A least value that holds at every n, with no minimiser in closed form."""
    return lambda n: (value, None)


def index(n: int) -> np.ndarray:
    """1, 2, …, n."""
    return np.arange(1.0, n + 1)


class Entry(NamedTuple):
    """One function of a suite.

    Attributes:
        fun: The objective.
        start: Numbers to repeat, or a function of n.
        known: Its minimum, or None.
        n: Its usual size.
        block: n must be a multiple of this.
        smallest: The least n.
        largest: The greatest n.
    """

    fun: Callable[..., Any]
    start: Any
    known: Known | None
    n: int
    block: int = 1
    smallest: int = 2
    largest: float = math.inf


def chosen_functions(known: Iterable[str], functions: Iterable[str] | None) -> list[str]:
    spellings = {name: name for name in known}
    functions = [functions] if isinstance(functions, str) else spellings if functions is None else functions
    return list(dict.fromkeys(checks.look_up("function", name, spellings) for name in functions))


def chosen_sizes(sizes: Iterable[int], *limits: int) -> list[int]:
    if not isinstance(sizes, Iterable):
        raise TypeError(f"`sizes` must be a list of sizes, such as [{sizes!r}].")
    return sorted({checks.size("sizes", n, *limits) for n in sizes})


def build(entries: Mapping[str, Entry], functions: Iterable[str] | None, sizes: Iterable[int] | None) -> list[Problem]:
    """Each chosen function at its usual size, or at each of `sizes` that it can take."""
    chosen, wanted = chosen_functions(entries, functions), None if sizes is None else chosen_sizes(sizes, 1)
    return [
        _problem(name, entry, n)
        for name, entry in ((name, entries[name]) for name in chosen)
        for n in ([entry.n] if wanted is None else wanted)
        if entry.smallest <= n <= entry.largest and n % entry.block == 0
    ]


def _problem(function: str, entry: Entry, n: int) -> Problem:
    x0 = np.resize(np.array(entry.start(n) if callable(entry.start) else entry.start, float), n)
    minimum, minimiser = entry.known(n) if entry.known else (None, None)
    return Problem(f"{function}/{n}", entry.fun, x0, function=function, minimum=minimum, minimiser=minimiser)
