"""Replicates of two-sided periodograms, which lie on the last axes in the order of the DFT."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from xspectral.numerics.noise import Noise
from xspectral.numerics.samplers.surrogates import white_modes
from xspectral.numerics.threads import thread_count


def periodic_fields(power: np.ndarray, rank: int, noise: Noise, fields: np.ndarray) -> np.ndarray:
    """Gaussian fields whose expected periodogram, per cycle per step, is `power`."""
    shape = power.shape[-rank:]
    modes = white_modes(noise, fields, shape, half=True) * np.sqrt(power[..., : shape[-1] // 2 + 1])
    return scipy.fft.irfftn(modes, shape, norm="ortho", workers=thread_count())


def exponential_ratios(shape: Sequence[int], noise: Noise, fields: np.ndarray) -> np.ndarray:
    """Independent Exp(1), whose logarithm is Gumbel noise, the same at f and -f."""
    return -np.log(_uniforms(shape, noise, fields))


def resampled_ratios(ratios: np.ndarray, rank: int, noise: Noise, fields: np.ndarray) -> np.ndarray:
    """Draws with replacement from each slice's own finite ratios, scaled to a mean of one.

    Each pair of f and -f counts once. The real modes, whose law is another, do not count.
    """
    shape = ratios.shape[-rank:]
    own, mirror = _mode_numbers(shape)
    pool = ratios[..., own < mirror]
    usable = np.isfinite(pool)
    count = usable.sum(-1, keepdims=True)
    pool = np.take_along_axis(np.where(usable, pool, 0), np.argsort(~usable, stable=True), -1)
    total = pool.sum(-1, keepdims=True)
    pool *= count / np.where(total > 0, total, 1)
    uniforms = _uniforms(shape, noise, fields).reshape(*fields.shape, -1)
    picks = np.minimum(uniforms * count, np.maximum(count - 1, 0)).astype(int)
    return np.take_along_axis(pool, picks, -1).reshape(*picks.shape[:-1], *shape)


def _mode_numbers(shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    own = np.arange(math.prod(shape)).reshape(shape)
    return own, own[np.ix_(*(-np.arange(size) for size in shape))]


def _uniforms(shape: Sequence[int], noise: Noise, fields: np.ndarray) -> np.ndarray:
    own, mirror = _mode_numbers(shape)
    rank_of = np.cumsum(own <= mirror) - 1
    count = int(rank_of[-1]) + 1
    moduli = np.abs(replace(noise, radius=np.asarray).pairs(fields.ravel() * count, count))
    return moduli[:, rank_of[np.minimum(own, mirror)]].reshape(*fields.shape, *shape)
