"""Fields of known kinds, of which any number of independent snapshots can be drawn."""

import warnings

import numpy as np

import distdeim

KINDS = "pulse", "smooth", "low rank", "decaying", "noisy", "badly scaled"


def draw(kind, rows, snapshots, seed=0, fresh=300):
    """Return snapshots to learn from, and fresh ones of the same field."""
    rng, times = np.random.default_rng(seed), snapshots + fresh
    x, k, normal = np.linspace(0, 1, rows)[:, None], np.arange(1, 61), rng.standard_normal
    waves = np.cos(np.pi * k * x + rng.uniform(0, 7, len(k)))
    if kind == "pulse":
        values = np.exp(-200 * (x - rng.random(times)) ** 2)
    elif kind == "smooth":
        values = waves * np.exp(-((k / 10) ** 2)) @ normal((len(k), times))
    elif kind == "low rank":
        values = normal((rows, 5)) @ normal((5, times))
    else:
        noise = 1 if kind == "noisy" else 0.03
        values = 10 + waves / k @ normal((len(k), times)) + noise * normal((rows, times))
    if kind == "badly scaled":
        values *= 10 ** rng.uniform(-3, 3, (rows, 1))
    return values[:, :snapshots], values[:, snapshots:]


def placed(*arguments, **options):
    """Return a network, and the messages of the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "Left out")
        net = distdeim.place(*arguments, **options)
    return net, [str(each.message) for each in caught]


def outages(net):
    """Return some sets of dead readings, by name."""
    count, along = len(net.indices), np.argsort(net.indices)
    shuffled = np.random.default_rng(0).permutation(count)
    return {
        "none": along[:0],
        "the best": np.arange(1),
        "the outermost": along[:1],
        "one side": along[: count // 2],
        "half": shuffled[: count // 2],
        "all but one": shuffled[1:],
        "all": along,
    }


def errors_and_deviations(net, new, dead=()):
    readings = new[net.indices]
    readings[list(dead)] = np.nan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All readings are missing|The readings fit")
        field, std = net.predict(readings, return_std=True)
    return np.abs(field - new), std


def covered(net, new, dead=(), rows=slice(None)):
    """Return the share of the values that lie within the 95 % prediction intervals."""
    errors, std = errors_and_deviations(net, new, dead)
    return np.mean((errors <= 1.96 * std)[rows])


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))
