"""Drawn images with what makes photographs hard to restore: sharp edges, and texture at every scale."""

import numpy as np


def drawn(size: int) -> dict[str, np.ndarray]:
    """Three, in whole grey levels that are neither black nor white."""
    random = np.random.default_rng(0)
    v, u = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]

    def rough(power: float) -> np.ndarray:
        """Noise of unit variance whose amplitudes fall as that power of the frequency."""
        waves = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
        waves[0, 0] = np.inf
        field = np.fft.irfft2(np.fft.rfft2(random.normal(size=(size, size))) / waves**power, (size, size))
        return field / field.std()

    # Ridges, one before another, under a cloudy sky.
    hills = 205 + 12 * rough(1.8)
    for top, level in ((-0.45, 165), (-0.1, 125), (0.25, 90), (0.6, 60)):
        hills = np.where(v > top + 0.13 * rough(2)[0], level + (22 - level / 12) * rough(1), hills)

    # Discs that cover each other, some of them striped: the dead-leaves model of natural images.
    shapes = np.full((size, size), 128.0)
    for radius in np.geomspace(0.6, 0.03, 160):
        (a, b), (p, q) = random.uniform(-1, 1, 2), random.normal(0, 55, 2)
        leaf = random.uniform(45, 210) + random.choice([0, 28]) * np.sin(p * u + q * v)
        shapes = np.where(np.hypot(u - a, v - b) < radius, leaf, shapes)

    # The grain of wood: each ring darkens slowly, and ends at an edge.
    rings = 200 - 130 * ((7 * np.hypot(u - 0.2, v + 0.1) + 0.25 * rough(2.2)) % 1) ** 2 + 9 * rough(0.7)
    images = {"hills": hills, "shapes": shapes + 5 * rough(1), "rings": rings}
    return {name: np.clip(np.round(image), 1, 254) for name, image in images.items()}
