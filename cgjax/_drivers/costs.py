"""When compiling a loop pays: once stepping it has cost about as much, in this call and in earlier ones.

That never costs more than about twice the better choice. Costs come from counts and sizes, never from the clock, so
that a script gives the same digits on every run. The unit is about a microsecond of one CPU core.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax

from cgjax._base import caching, vectors
from cgjax._core.carry import Carry
from cgjax._core.common.options import Options
from cgjax._tracing.staging import Program

# Compiling the loop, and each operation of the objective in it.
_LOOP, _OPERATION = 3e6, 3e3
# Stepping through one evaluation, which is one turn of the loop, and what each unknown adds to that.
_TURN, _UNKNOWN = 650, 0.05
# What a learnt metric adds, and each number in it.
_METRIC, _ENTRY = 250, 0.002
# The cost of each unit of `Objective.work`. An accelerator's memory delivers about 100 times what one core can read.
_WORK, _WORK_ON_ACCELERATOR = 0.002, 0.002 / 100
# Compiling gains nothing if an evaluation costs this many turns.
_DOMINANT = 10
# No run is stepped if x and what goes with it hold this many numbers. On a CPU, only the compiled loop fits in ten
# copies of x. From an accelerator they would travel to the host and back on every evaluation.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = 10**6, 10**4


class Account:
    """The cost of stepping one loop so far."""

    def __init__(self, program: Program, platform: str = "cpu") -> None:
        self.program, self.spent = program, 0.0
        self.evaluation_cost = program.work * (_WORK if platform == "cpu" else _WORK_ON_ACCELERATOR)

    @property
    def should_compile(self) -> bool:
        return self.spent >= _LOOP and self.spent >= _LOOP + _OPERATION * self.program.length

    def charge(self, cost: float, count: int = 1) -> None:
        if not _DOMINANT * cost < self.evaluation_cost < float("inf"):
            self.spent += cost * count


@functools.lru_cache(maxsize=caching.FUNCTIONS)
def account_of(program: Program, platform: str, signature: Hashable) -> Account:
    """The account of the loop that `jit` would compile round that program, for inputs with that signature."""
    return Account(program, platform)


def is_too_long(tree: Any, platform: str) -> bool:
    """Whether these arrays are better left where they are."""
    most = _MOST_ON_CPU if platform == "cpu" else _MOST_ON_ACCELERATOR
    return sum(leaf.size for leaf in jax.tree.leaves(tree)) >= most


def plain_turn(n: int) -> float:
    """The cost of stepping through one evaluation in n unknowns, with no metric."""
    return _TURN + _UNKNOWN * n


def turn(options: Options, carry: Carry) -> float:
    """The same with the metric that is in use at this carry."""
    n, learning = vectors.size(carry.cg.x), options.metric.mode(carry.metric).learning
    return plain_turn(n) + learning * (_METRIC + _ENTRY * options.metric.numbers(n))


def evaluations(n: int) -> float:
    """How many can be stepped through, with no metric, for the cost of compiling a loop."""
    return _LOOP / plain_turn(n)
