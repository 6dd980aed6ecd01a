"""White noise that is keyed by position, convolved with a root of the covariance, tile by tile."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy

from xspectral.numerics.noise import Noise
from xspectral.numerics.samplers.base import Sampler, Window
from xspectral.numerics.samplers.dense import rows_of_noise
from xspectral.numerics.threads import blocks, in_parallel
from xspectral.numerics.torus import LagTable, fast_size, unfold

_TILE = 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiled(Sampler):
    """The part of an unbounded field whose first point has the lattice index `origin`."""

    taps: LagTable
    origin: tuple[int, ...]

    @property
    def halo(self) -> list[int]:
        return [int(self.taps.lags(axis)[-1]) for axis in range(len(self.sizes))]

    @property
    def stride(self) -> int:
        """Pairs of noise from one row to the next. Fields and axes share the generator's period.

        It is odd and irregular, since stretches a large power of two apart are related.
        """
        return int(2 ** (128 / (len(self.sizes) + 1)) * 0.6180339887498949) | 1

    @property
    def noise_size(self) -> int:
        return self.stride ** len(self.sizes)

    @property
    def splittable(self) -> dict[str, int]:
        return {dim: 1 + 2 * halo for dim, halo in zip(self.dims, self.halo, strict=True)}

    def describe(self) -> str:
        return self._named(f"tiles with a halo of {' x '.join(map(str, self.halo))}")

    def draw(self, noise: Noise, fields: np.ndarray, window: Window) -> np.ndarray:
        ranges, halo = self.ranges(window), self.halo
        result = np.empty((len(fields), *map(len, ranges)), noise.dtype)
        side = round(_TILE ** (1 / len(ranges)))
        cuts = [_even_cuts(len(r), max(side, 12 * h)) for r, h in zip(ranges, halo, strict=True)]
        torus = tuple(fast_size(c[0].stop + 2 * h) for c, h in zip(cuts, halo, strict=True))
        response = self._response(torus).astype(noise.dtype)

        def fill(job: tuple[slice, ...]) -> None:
            group, *tile = job
            parts = [whole[part] for whole, part in zip(ranges, tile, strict=True)]
            white = self._white(noise, fields[group], parts)
            result[job] = _convolved(white, response, torus, halo)

        groups = blocks(len(fields), math.prod(torus))
        in_parallel(fill, list(itertools.product(groups, *cuts)))
        return result

    def _response(self, torus: tuple[int, ...]) -> np.ndarray:
        response = np.moveaxis(self.taps.eigenvalues(torus), 0, -1)
        for axis, size in enumerate(torus[:-1] if self.taps.even else ()):
            response = unfold(response, axis, size)
        return np.ascontiguousarray(response)

    def _white(self, noise: Noise, fields: np.ndarray, parts: list[range]) -> np.ndarray:
        *leading, last = (
            range(origin + part.start - halo, origin + part.stop + halo)
            for origin, part, halo in zip(self.origin, parts, self.halo, strict=True)
        )
        rows = fields.astype(object)  # positions outgrow 64 bits
        for part in leading:
            rows = np.add.outer(rows * self.stride, np.array(part, dtype=object))
        return rows_of_noise(noise, rows.ravel() * self.stride, last).reshape(*rows.shape, -1)


def _even_cuts(length: int, longest: int) -> list[slice]:
    count = -(-length // longest)
    return blocks(length, 1, -(-length // count))


def _convolved(
    white: np.ndarray, response: np.ndarray, torus: tuple[int, ...], halo: list[int]
) -> np.ndarray:
    """The convolution, less the halo. Each axis is cropped as soon as it is transformed back."""
    inner = [slice(h, size - h) for h, size in zip(halo, white.shape[1:], strict=True)]
    spectrum = scipy.fft.rfftn(white, torus, range(1, white.ndim))
    spectrum *= response
    for axis, part in enumerate(inner[:-1], start=1):
        spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True)
        spectrum = spectrum[(slice(None),) * axis + (part,)]
    return scipy.fft.irfft(spectrum, torus[-1])[..., inner[-1]]
