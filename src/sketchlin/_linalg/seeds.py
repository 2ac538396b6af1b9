"""Turn the `rng` argument into a generator, and draw dense Gaussian blocks."""

import numbers

import numpy as np

from sketchlin._linalg.types import Array, DType, Seed, real_dtype


def check_rng(rng: Seed) -> int | np.random.SeedSequence | np.random.Generator | None:
    """Validate `rng` without drawing from it."""
    if rng is None or (type(rng) is int and rng >= 0):
        return rng
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return rng
    if isinstance(rng, np.random.RandomState):
        # It shares the bits, so drawing advances `rng`. NumPy 2.2's `default_rng` does the same.
        return np.random.Generator(rng._bit_generator)
    if isinstance(rng, bool) or not isinstance(rng, numbers.Integral):
        raise TypeError(
            f"rng={rng!r} is not a seed; pass None, an integer, a SeedSequence, a Generator or a "
            "RandomState."
        )
    if rng < 0:
        raise ValueError(f"rng={rng} is negative; pass an integer of at least 0.")
    return int(rng)


def as_generator(rng: Seed) -> np.random.Generator:
    """Return `rng` itself if it is a generator, else a generator of the library's own stream.

    Users often draw their data from ``default_rng(0)`` and pass ``rng=0``. The spawn key keeps
    the library's numbers independent of that data, which every guarantee assumes.
    """
    seed = check_rng(rng)
    if isinstance(seed, np.random.Generator):
        return seed
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    branch = np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, 0x736B6C6E))
    return np.random.default_rng(branch)


def gaussian(generator: np.random.Generator, shape: tuple[int, int], dtype: DType) -> Array:
    """Draw real or complex normal entries of unit variance."""
    if dtype.kind != "c":
        return generator.standard_normal(shape, dtype=dtype)
    parts: Array = generator.standard_normal((shape[0], 2 * shape[1]), dtype=real_dtype(dtype))
    parts *= 0.5**0.5
    return parts.view(dtype)


def uniform(generator: np.random.Generator, shape: tuple[int, int], dtype: DType) -> Array:
    """Entries of unit variance, drawn several times as fast as normal ones.

    By Ball's theorem on sections of the cube, no direction is much likelier to be missed.
    """
    count = 2 if dtype.kind == "c" else 1
    parts: Array = generator.random((shape[0], count * shape[1]), dtype=real_dtype(dtype))
    parts -= 0.5
    parts *= (12 / count) ** 0.5
    return parts.view(dtype)


def random_probes(count: int, length: int, dtype: DType) -> Array:
    """Rows of about unit length, from a fixed seed. Long ones cost less than `fixed_probes`."""
    rows: Array = uniform(as_generator(0), (count, length), dtype) / length**0.5
    return rows


def fixed_probes(count: int, length: int, dtype: DType) -> Array:
    """Unit rows with no structure, for examining an operator without spending a seed."""
    probes = np.sin(np.arange(1.0, count * length + 1) ** 2).reshape(count, length)
    unit: Array = (probes / np.linalg.norm(probes, axis=1, keepdims=True)).astype(dtype)
    return unit
