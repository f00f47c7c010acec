"""Which metric a run gets: by `memory=`, or from the size of the problem and the cost of its objective.

That cost, its `work`, is the count of numbers that it reads and writes. The constants were set against the times of
`benchmarks/metric_size.py`.
"""

from typing import Any

from cgjax._base import vectors
from cgjax._base.vectors import Tree
from cgjax._core.common.metric import Metric
from cgjax._core.metric.dense import Dense
from cgjax._core.metric.escalating import Escalating
from cgjax._core.metric.limited import Limited
from cgjax._tracing.staging import Staged

# The pairs that suit most problems.
SHORT_MEMORY = 11
# A dense metric is used from the first step if its n² entries are at most this many, plus twice the objective's work.
_TRIVIAL = 50**2
# A slow run can afford n² up to this many, plus four times that work; but no more than the second number.
_AFFORDABLE, _MOST_ENTRIES = 200**2, 2**20
# The most numbers in the steps of any memory. Their changes of gradient take as many again.
_MOST_STORED = 2**22
# A short memory costs about as much a step as an objective that does this much work for each unknown.
_MEMORY_WORK = 15


def with_memory(x: Tree, memory: int, preconditioner: Staged | None) -> Metric:
    """The metric for `memory=`. From n pairs up, the whole matrix is the smaller and faster way to keep them."""
    if memory >= vectors.size(x) and preconditioner is None and not vectors.is_sharded(x):
        return Dense(None)
    return Limited(preconditioner, memory) if memory else Metric(preconditioner)


def default(x: Tree, work: float | None, small: bool, gtol: Any) -> Metric:
    """The metric when nothing is named. `work` is that of a value of f, or None if it is not known."""
    n = vectors.size(x)
    if small and (work is None or n * n <= _TRIVIAL + 2 * work):
        return Dense(None)
    if n >= vectors.HUGE:
        return Metric(None)
    work = max(_MEMORY_WORK * n if work is None else work, n)
    # This part of a dense matrix can be afforded. A memory of n pairs is a dense metric in effect, and one that falls
    # far short of n gains little over a short one, so the memory shrinks as the square of that part.
    afforded = min(_AFFORDABLE + 4 * work, _MOST_ENTRIES, n * n) / n**2
    memory = min(max(int(n * afforded**2), SHORT_MEMORY), _MOST_STORED // n)
    return Escalating(None, Limited(None, memory, lags=False), gtol, share=1 / (1 + _MEMORY_WORK * n / work))
