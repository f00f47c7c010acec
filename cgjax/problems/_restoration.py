"""The two-phase removal of salt-and-pepper noise, after Chan, Ho and Nikolova (2005) and Cai, Chan and Di Fiore (2007).

An adaptive median filter finds the noisy pixels. Their values then minimise Σ √(α + (uᵢ − uⱼ)²), over each pair of
adjacent pixels of which at least one is noisy.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cgjax._base import checks
from cgjax._base.extras import need
from cgjax.problems._problem import Pictures, Problem

_WHITE, _MOST_PIXELS = 255, 2**24
# The filter's widest window, for up to each share of noisy pixels.
_WINDOWS = {0.25: 5, 0.4: 7, 0.6: 9, 0.7: 13, 0.8: 17, 0.85: 25, 1.0: 39}
_NUMBERS_AT_ONCE = 2**22


def restoration(
    *, images: Any = None, noise: float | Iterable[float] = (0.3, 0.5, 0.7), alpha: float = 100.0, seed: int = 0
) -> list[Problem]:
    """Images with salt-and-pepper noise, whose unknowns are the noisy pixels. It adds the column `psnr`.

    Each is named like `hills/50%`, and starts from the filter's answer.

    Args:
        images: Paths of image files; or by name, paths or 2-D arrays in [0, 255]. Each has at most 2²⁴ pixels, and a
            colour file is made grey. None is three drawn ones.
        noise: The share of pixels that are turned black or white, or a list of shares.
        alpha: α in √(α + t²). A smaller one keeps edges sharper, and takes more steps.
        seed: Of the noise.
    """
    clean = {name: _checked(name, image) for name, image in (_drawn(256) if images is None else _named(images)).items()}
    shares = np.atleast_1d(checks.fraction("noise", list(noise) if isinstance(noise, Iterable) else noise)).tolist()
    alpha = float(checks.positive("alpha", alpha))
    return [_problem(name, image, share, alpha, seed) for name, image in clean.items() for share in shares]


def _named(images: Any) -> Mapping[str, Any]:
    if isinstance(images, Mapping) and images:
        return images
    paths = images if isinstance(images, list | tuple) else [images]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError('`images` must be paths, or give each image a name, as in {"boat": array}.')
    stems = [Path(path).stem for path in paths]
    return {stem if stems.count(stem) == 1 else str(path): path for stem, path in zip(stems, paths, strict=True)}


def _read(path: Any) -> np.ndarray:
    """Its grey levels. The header gives the size, so a huge file is refused before it is decoded."""
    library = need("PIL.Image")
    try:
        with library.open(path) as image:
            is_huge = image.width * image.height > _MOST_PIXELS
            return np.broadcast_to(0, (image.height, image.width)) if is_huge else np.asarray(image.convert("F"))
    except library.DecompressionBombError as error:
        raise ValueError(f"{path} has too many pixels: the limit is {_MOST_PIXELS:,}. Crop it.") from error


def _checked(name: str, image: Any) -> np.ndarray:
    image = _read(image) if isinstance(image, str | os.PathLike) else image
    array, what = np.asarray(image), f"The image {name!r}"
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{what} must be an array of numbers from 0 to 255, but its dtype is {array.dtype}.")
    if array.ndim != 2 or min(array.shape) < 2:
        remedy = " For a colour image, pass one channel or their mean." * (array.ndim == 3)
        raise ValueError(f"{what} has shape {array.shape}, but it must be grey and 2-D, at least 2 by 2.{remedy}")
    if array.size > _MOST_PIXELS:
        raise ValueError(f"{what} has {array.size:,} pixels, and the limit is {_MOST_PIXELS:,}. Crop it.")
    low, high = array.min(), array.max()
    if not 0 <= low <= high <= _WHITE:
        raise ValueError(f"{what} must be finite and in the range [0, 255], but it runs from {low:g} to {high:g}.")
    if 0 < high <= 1:
        raise ValueError(f"{what} lies in [0, 1], but the range must be [0, 255]. Multiply it by 255.")
    return array.astype(float)


def adaptive_median(image: np.ndarray, widest: int) -> np.ndarray:
    """Each black or white pixel becomes the median of the least window in which that is not an extreme value."""
    filtered, pending = image.copy(), np.argwhere((image == 0) | (image == _WHITE))
    for width in range(3, widest + 1, 2):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, width // 2, "symmetric"), (width, width))
        left = []
        for pixels in np.array_split(pending, 1 + len(pending) * width**2 // _NUMBERS_AT_ONCE):
            values = np.sort(windows[*pixels.T].reshape(-1, width**2))
            filtered[*pixels.T] = median = values[:, width**2 // 2]
            left.append(pixels[(median == values[:, 0]) | (median == values[:, -1])])
        pending = np.concatenate(left)
    return filtered


def _problem(name: str, clean: np.ndarray, noise: float, alpha: float, seed: int) -> Problem:
    draws = np.random.default_rng(seed).random(clean.shape)
    damaged = np.where(draws < noise / 2, 0, np.where(draws < noise, _WHITE, clean))
    filtered = adaptive_median(damaged, next(width for most, width in _WINDOWS.items() if noise <= most))
    noisy = filtered != damaged
    if not noisy.any():
        raise ValueError(f"No pixel of {name!r} was found noisy at `noise`={noise:g}. Raise it, or use a larger image.")
    pixels = np.flatnonzero(noisy).astype(np.int32)
    down, across = noisy[1:] | noisy[:-1], noisy[:, 1:] | noisy[:, :-1]

    def functional(u: Array) -> Array:
        flat = jnp.asarray(damaged.ravel().astype(u.dtype))
        flat = flat.at[pixels].set(u, indices_are_sorted=True, unique_indices=True, mode="promise_in_bounds")
        image = flat.reshape(clean.shape)
        pairs = (down, jnp.diff(image, axis=0)), (across, jnp.diff(image, axis=1))
        return sum(jnp.sum(jnp.where(counted, jnp.sqrt(alpha + gap**2), 0)) for counted, gap in pairs)  # type: ignore[return-value]

    def restored(u: Any) -> np.ndarray:
        image = damaged.copy()
        image[noisy] = u
        return image

    def psnr(u: Any) -> float:
        error = np.mean((restored(u) - clean) ** 2)
        return 10 * np.log10(_WHITE**2 / error) if error else np.inf

    return Problem(
        f"{name}/{100 * noise:g}%", functional, filtered[noisy], function=str(name), measures={"psnr": psnr},
        pictures=Pictures(original=clean, damaged=damaged, answer=restored),
    )  # fmt: skip


def _drawn(size: int) -> dict[str, np.ndarray]:
    """Three images with no black or white, and what makes photographs hard: sharp edges, and texture at every scale."""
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
