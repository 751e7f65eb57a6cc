"""Seeded fields on a grid, with a row for each cell, and patterns of gaps for them."""

import numpy as np

KINDS = ["smooth", "low rank", "noisy", "badly scaled", "steep"]


def smooth(rng, grid, count, power=3):
    """Random fields of unit variance, whose spectrum falls with this power of the wave number."""
    numbers = np.meshgrid(*(np.fft.fftfreq(2 * n, 0.5 / n) for n in grid), indexing="ij")
    waves = np.fft.fft2(rng.standard_normal((count, *numbers[0].shape)))
    values = np.fft.ifft2(waves / (1 + np.hypot(*numbers) ** 2 / 4) ** (power / 2)).real
    values = values[:, : grid[0], : grid[1]].reshape(count, -1).T
    return values / values.std()


def mixture(rng, rows, count, sizes, noise):
    """Random modes with these amplitudes, plus white noise."""
    modes = rng.standard_normal((rows, len(sizes))) * sizes
    signal = modes @ rng.standard_normal((len(sizes), count))
    return signal + noise * rng.standard_normal(signal.shape)


def field(kind, rng, grid, count):
    rows = grid[0] * grid[1]
    if kind == "smooth":
        return smooth(rng, grid, count)
    if kind == "noisy":
        return mixture(rng, rows, count, 1 / np.arange(1, 31), 0.2)
    if kind == "steep":
        return mixture(rng, rows, count, 0.1 ** np.arange(12), 0)
    low_rank = mixture(rng, rows, count, [1, 0.7, 0.4], 0.03)
    return low_rank * 10 ** rng.uniform(-2, 2, (rows, 1)) if kind == "badly scaled" else low_rank


def gaps(pattern, rng, grid, count):
    """Return a mask. Each row and each column keeps at least one value."""
    rows = grid[0] * grid[1]
    chances = np.full((rows, count), 0.6 if pattern == "dense" else 0.2)
    if pattern == "cloudy days":
        chances[:, ::8] = 0.95
    elif pattern == "rare rows":
        chances[::4] = 1 - min(6 / count, 0.5)
    mask = rng.random(chances.shape) < chances
    if pattern == "clouds":
        sky = smooth(rng, grid, count, 2)
        mask = sky.argsort(axis=0).argsort(axis=0) < rows * rng.uniform(0.1, 0.6, count)
    mask[mask.all(axis=1), 1] = False
    mask[1, mask.all(axis=0)] = False
    return mask


def filled_values(result, given):
    """Return the matrix that a result was computed from, before it was centred or truncated."""
    filling = result._filling
    cut = (given.T if filling.transposed else given).astype(np.result_type(given, float))
    filled = filling(cut, slice(0, len(cut)), slice(None))
    return filled.T if filling.transposed else filled
