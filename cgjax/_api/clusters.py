"""Greedy clusters in the maximum norm, on the host. A k-d tree cannot prune a tight cloud in many dimensions."""

import numpy as np

# With more neighbours than this along the sorted axis, a sieve is cheaper than comparing with them all.
_FEW = 64
_BINS, _MOST_AXES = 32, 128
# The sieve's radius is a little over 1, so that rounding loses no neighbour.
_RADIUS = 1.000001


def leaders_of(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first point not yet counted takes all others within 1 on every axis, and so on.

    It returns the index of each such point, and how many it took.
    """
    axes = np.argsort(-np.std(points, axis=0), kind="stable")[:_MOST_AXES]
    order = np.argsort(points[:, axes[0]], kind="stable")
    points, ranks = points[order], np.argsort(order)
    line = points[:, axes[0]]
    firsts, ends = np.searchsorted(line, line - 1, "left"), np.searchsorted(line, line + 1, "right")

    sieve, free = None, np.ones(len(points), bool)
    leaders: list[int] = []
    counts: list[int] = []
    for index in ranks.tolist():
        if not free[index]:
            continue
        first, end = firsts[index], ends[index]
        # A few leaders with many followers each, the usual case, are not worth a sieve.
        if end - first > _FEW and len(leaders) > _FEW:
            sieve = sieve or _Sieve(points[:, axes])
            near = sieve.candidates(index, first, end)
        else:
            near = np.arange(first, end)
        near = near[free[near]]
        near = near[(np.abs(points[near] - points[index]) <= 1).all(axis=1)]
        free[near] = False
        leaders.append(order[index])
        counts.append(len(near))
    return np.array(leaders, int), np.array(counts, int)


class _Sieve:
    """For each axis and each of its bins, a bit for every point that is within 1 of that bin."""

    def __init__(self, points: np.ndarray) -> None:
        count, axes = points.shape
        edges = np.quantile(points, np.linspace(0, 1, _BINS + 1), axis=0).T
        self.rows, table = np.empty((count, axes), np.int32), np.zeros((axes, _BINS, -(-count // 64) * 8), np.uint8)
        for axis, (column, cuts) in enumerate(zip(points.T.copy(), edges, strict=True)):
            self.rows[:, axis] = axis * _BINS + np.searchsorted(cuts[1:-1], column)
            within = (column >= cuts[:-1, None] - _RADIUS) & (column <= cuts[1:, None] + _RADIUS)
            table[axis, :, : -(-count // 8)] = np.packbits(within, axis=1, bitorder="little")
        self.table = table.reshape(axes * _BINS, -1).view("<u8")

    def candidates(self, index: int, first: int, end: int) -> np.ndarray:
        """Points that may be within 1 of point `index`, among those from `first` to `end`."""
        words = np.bitwise_and.reduce(self.table[self.rows[index], first // 64 : -(-end // 64)], axis=0)
        bits = np.unpackbits(words.view(np.uint8), bitorder="little")
        return first // 64 * 64 + np.flatnonzero(bits.view(bool))
