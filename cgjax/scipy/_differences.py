"""A gradient by finite differences, with SciPy's steps unless those dwarf an unknown."""

from collections.abc import Callable
from typing import Any

import numpy as np

# The usual step of each scheme is the rounding unit to this power. A complex step cancels nothing, so it can be tiny.
SCHEMES = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 2}
# The size of an unknown is too large if a move that long would change f by this many times f itself.
_TOO_LARGE = 16
# A slope over too long a step can be wrong by any factor. So a size shrinks by at most this, and is tried again.
_MOST_SHRINKING, _MOST_TRIES = 1000, 12
# In a Jacobian, an unknown below this size is tried with SciPy's step too.
_SMALL = 1e-3

# f at x with each entry in turn moved to that of the argument. An entry that does not move costs no call.
Values = Callable[[np.ndarray], np.ndarray]


class Differences:
    """SciPy takes an unknown below 1 to be of size 1. Here that size shrinks where f shows it to be far too large."""

    def __init__(self, x0: np.ndarray, eps: float, step: Any, relative_step: Any, absolute: bool, box: Any) -> None:
        self.scheme, self.eps, self.box = "2-point", eps, (-np.inf, np.inf) if box is None else box
        self.step, self.relative_step, self.absolute = step, relative_step, absolute
        self.keeps_step = False  # Whether a given absolute step serves central differences too.
        self.size = np.ones_like(x0)  # That of each unknown, at most 1.
        # |f| when each size last shrank. If f was near zero by chance, the size grows again with it.
        self.value = np.full_like(x0, np.inf)
        self.least = np.inf  # The lowest f so far.
        self.span = np.abs(x0)  # The largest |x| at any lowest point so far. No size is less.

    @property
    def error(self) -> float:
        """The relative error of a gradient, if the differences are central."""
        return self.eps if self.scheme == "cs" else self.central_error(self.eps)

    def central_error(self, eps: float, relative_step: Any = None) -> float:
        """That of a function whose rounding unit is `eps`. A given step that is short makes it larger."""
        size = np.maximum(self.span, 1)
        step = self._given(size, relative_step) if self.keeps_step else None
        cancellation = 0 if step is None else float(np.max(eps * size / np.maximum(np.abs(step), eps * size)))
        return max(eps ** (2 / 3), cancellation)

    def _given(self, x: np.ndarray, relative_step: Any = None) -> Any:
        """The user's step at x, or None. A constraint may give its `relative_step`."""
        if relative_step is None and self.absolute:
            return self.step
        relative_step = self.relative_step if relative_step is None else relative_step
        return None if relative_step is None else relative_step * x

    def calls(self, n: int) -> int:
        """The calls that a value and a gradient usually take."""
        return 1 + n * (2 if self.scheme == "3-point" else 1)

    def gradient(self, x: np.ndarray, value: float, values_at: Values) -> np.ndarray:
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        if value < self.least:
            self.span, self.least = np.maximum(self.span, np.abs(x)), value
        floor = np.minimum(np.maximum(self.span, np.abs(x)), 1)
        size = np.clip(self.size * np.maximum(1, abs(value) / self.value), floor, 1)
        step, chosen = self._step(x, size)
        if self.scheme == "cs":
            return values_at(x + 1j * step).imag / step
        grad, steepest = self._slopes(x, value, step, values_at)
        for _ in range(_MOST_TRIES if value and not chosen else 0):
            with np.errstate(divide="ignore"):
                wanted = np.fmax(abs(value) / steepest, np.maximum(floor, size / _MOST_SHRINKING))
            if not np.any(shrunk := _TOO_LARGE * wanted < size):
                break
            size = np.where(shrunk, wanted, size)
            self.size[shrunk], self.value[shrunk] = size[shrunk], abs(value)
            again = self._slopes(x, value, shrunk * self._step(x, size)[0], values_at)
            grad, steepest = np.where(shrunk, again, (grad, steepest))
        return grad

    def jacobian(
        self, x: np.ndarray, function: Callable[[np.ndarray], np.ndarray], eps: float, relative_step: Any
    ) -> np.ndarray:
        """That of a vector function whose rounding unit is `eps`, by central differences that stay in the box."""
        # A constraint's value is 0 where it matters, so only x and its past can give the sizes.
        size = np.maximum(np.abs(x), np.minimum(np.where(self.span > 0, self.span, 1), 1))
        if (given := self._given(x, relative_step)) is not None:
            step = np.where(x + given == x, eps ** SCHEMES["3-point"] * size, np.abs(given))
            return self._columns(x, function, step, np.arange(x.size))[0]
        matrix, widths, peaks = self._columns(x, function, eps ** SCHEMES["3-point"] * size, np.arange(x.size))
        if (small := np.flatnonzero(size < _SMALL)).size:
            # An unknown may be small only for now, as on a bound of 1e-12, and then rounding hides its step. SciPy's
            # step is taken wherever it agrees to within that rounding.
            with np.errstate(all="ignore"):
                longer = self._columns(x, function, eps ** SCHEMES["3-point"], small)[0]
                rounding = np.outer(4 * eps * (peaks + np.abs(matrix) @ np.abs(x)), 1 / widths[small])
                matrix[:, small] = np.where(np.abs(longer - matrix[:, small]) <= rounding, longer, matrix[:, small])
        return matrix

    def _columns(
        self, x: np.ndarray, function: Callable[[np.ndarray], np.ndarray], step: Any, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those columns of the Jacobian, the length of each one's difference, and the largest |value| in each row."""
        ends = np.array([np.clip(x + sign * step, *self.box) for sign in (1, -1)])
        values = np.array([[function(np.where(np.arange(x.size) == j, end, x)) for j in columns] for end in ends])
        widths = np.where(ends[0] > ends[1], ends[0] - ends[1], 1)[columns]
        return (values[0] - values[1]).T / widths, widths, np.abs(values).max(axis=(0, 1))

    def _step(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, bool]:
        """The step for each unknown, and whether the user chose it."""
        unit, forward = self.eps ** SCHEMES[self.scheme], self.scheme == "2-point"
        step = usual = unit * np.where(x >= 0, 1.0, -1.0) * np.maximum(size, np.abs(x))
        given = self._given(x) if forward or self.keeps_step or not self.absolute else None
        if given is not None:
            step = given
        elif self.absolute and forward and self.eps == np.finfo(float).eps:
            step = unit * size
        return np.where(x + step == x, usual, step), given is not None

    def _slopes(self, x: np.ndarray, value: float, step: np.ndarray, values_at: Values) -> np.ndarray:
        """The gradient, and the steeper of the slopes on either side of x."""
        # Differences stay in the box, on the side that is further from its bound.
        ahead, behind = np.clip(x + step, *self.box), np.clip(x - step, *self.box)
        if self.scheme == "2-point":
            ahead, behind = np.where((ahead != x + step) & (abs(behind - x) > abs(ahead - x)), behind, ahead), x
        after, before = values_at(ahead), values_at(behind)
        widths = np.array([ahead - behind, ahead - x, behind - x])
        with np.errstate(all="ignore"):
            grad, *sides = np.where(widths == 0, 0, np.array([after - before, after - value, before - value]) / widths)
        return np.array([grad, np.abs(sides).max(axis=0)])
