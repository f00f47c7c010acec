"""Work on which the word "success" can be checked.

The valleys are Rosenbrock's function in other units and from far starts. The regressions are the 27 certified nonlinear
ones of NIST's Statistical Reference Datasets, as plain sums of squares, read from a folder of their `.dat` files.

A regression is right if its value, in float64, is within a slack of the least. A success is false if a tight
Levenberg-Marquardt run from the returned point gains more than ten slacks: another local minimum is not false.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp


def rational(above):
    return lambda b, x: jnp.polyval(b[:above][::-1], x) / (1 + x * jnp.polyval(b[above:][::-1], x))


def wave(b, angle):
    return b[0] * jnp.cos(2 * np.pi * angle) + b[1] * jnp.sin(2 * np.pi * angle)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut.": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + wave(b[1:3], x / 12) + wave(b[4:6], x / b[3]) + wave(b[7:9], x / b[6]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss.": lambda b, x: b[0] * exp(-b[1] * x) + sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)),
    "Hahn1|Thurber": rational(4),
    "Kirby2": rational(3),
    "Lanczos.": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


@dataclass(frozen=True)
class Regression:
    name: str
    model: Callable
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray  # NIST's two, the far one first.
    certified: np.ndarray
    deviations: np.ndarray  # The certified standard deviations of the parameters.

    def residuals(self, b):
        return self.model(b, jnp.asarray(self.x)) - self.y

    def squares(self, b):
        return jnp.sum(self.residuals(b) ** 2)

    def judge(self, points, successes):
        """(right and in success, false success), a row for each run. The slack is a fifth of a standard error."""
        rounding = np.sum((4 * np.finfo(points.dtype).eps * self.y) ** 2)
        own = replace(self, x=self.x.copy(), y=self.y.copy())  # JAX remembers the dtype that it gave an array.
        with jax.enable_x64(True):
            value, residuals, jacobian = map(jax.jit, (own.squares, own.residuals, jax.jacfwd(own.residuals)))
            least = float(value(self.certified))
            slack, rows = 0.04 * least / (len(self.y) - len(self.certified)) + rounding, []
            for b, success in zip(np.asarray(points, float), np.asarray(successes), strict=True):
                right, false = value(b) <= least + slack, False
                if success and not right:
                    lower = (
                        scipy.optimize.least_squares(
                            residuals,
                            b,
                            jacobian,
                            method="lm",
                            x_scale="jac",
                            ftol=1e-15,
                            xtol=1e-15,
                            gtol=1e-15,
                            max_nfev=2000,
                        ).cost
                        * 2
                    )
                    false = value(b) - lower > 10 * slack + 1e-3 * value(b)
                rows.append((bool(success and right), bool(false)))
        return np.array(rows)


def regressions(folder):
    found = []
    for path in sorted(folder.glob("*.dat")):
        lines = path.read_text().splitlines()
        table = np.array([line.split()[2:] for line in lines if re.match(r"\s*b\d+ =", line)], float)
        data = np.loadtxt(lines[60:])
        model = next(model for names, model in MODELS.items() if re.fullmatch(names, path.stem))
        x, y = (data[:, 1:], np.log(data[:, 0])) if path.stem == "Nelson" else (data[:, 1], data[:, 0])
        found.append(Regression(path.stem, model, x, y, table[:, :2].T, table[:, 2], table[:, 3]))
    return found


def valley(x, factor, units):
    z = x / units
    return factor * (100 * (z[1] - z[0] ** 2) ** 2 + (1 - z[0]) ** 2)


def valleys(count, seed=0):
    """Starts, factors and units for `valley`. A success is false where valley(x, 1, units) is above 1e-3."""
    rng = np.random.default_rng(seed)
    units = np.repeat(10 ** rng.uniform(-4, 4, (count, 1)), 2, 1)
    return (
        rng.normal(size=(count, 2)) * 10 ** rng.uniform(0, 3, (count, 1)) * units,
        10 ** rng.uniform(-12, 12, count),
        units,
    )


def with_starts(folder, seed=0):
    """Each regression with NIST's two starts, and ten pairs moved by about 2%, which show the part of chance."""
    rng = np.random.default_rng(1 + seed)
    for fit in regressions(folder):
        yield fit, np.vstack([fit.starts, np.tile(fit.starts, (10, 1)) * rng.normal(1, 0.02, (20, len(fit.certified)))])
