"""From a kernel to its sampler: term by term, and factor by factor."""

import math
from dataclasses import replace

from xspectral.errors import SpectralError
from xspectral.models.kernels.base import Kernel
from xspectral.models.kernels.discrete import White
from xspectral.models.kernels.fractional import Brownian, intrinsic
from xspectral.models.kernels.sphere import rows_and_columns
from xspectral.numerics.samplers.base import Sampler
from xspectral.numerics.samplers.dense import Independent
from xspectral.numerics.samplers.separable import (
    MatrixMixing,
    Mixing,
    MovingAverage,
    Separable,
    circulant_roots,
)
from xspectral.numerics.samplers.superposition import Superposition
from xspectral.synthesis.planning.brownian import from_increments
from xspectral.synthesis.planning.cholesky import LARGEST_DENSE, SMALL, factor
from xspectral.synthesis.planning.embedding import embed
from xspectral.synthesis.planning.request import Request
from xspectral.synthesis.planning.sphere import on_rings
from xspectral.synthesis.planning.terms import Term, terms_of
from xspectral.synthesis.planning.tiles import tile

# A factor up to this many points is dense, which needs no sources beyond its own points.
_SHORT = 512
# On a small grid, "auto" takes the dense factor rather than a torus beyond this.
_LARGEST_TORUS_OF_SMALL = 2**21


def plan(kernel: Kernel, request: Request) -> Sampler:
    """The sampler of a kernel. Its `error` is within `request.tol` unless a limit was met."""
    if (request.whole or request.method in ("cholesky", "tiled")) and not intrinsic(kernel):
        return _whole(kernel, request)
    terms = [term for term in terms_of(kernel) if term.variance > 0]
    terms = terms or [Term(0.0, (White(kernel.grid, 1.0),))]
    if request.aligned:  # terms share noise by their place, so the order must not be the writer's
        terms.sort(key=lambda term: term.extent, reverse=True)
    samplers = [_separable(term, kernel, request) for term in terms]
    if len(terms) == 1 and terms[0].scale == 1:
        return samplers[0]
    return Superposition(
        sizes=samplers[0].sizes,
        terms=tuple(samplers),
        weights=tuple(math.sqrt(term.scale) for term in terms),
        error=sum(term.scale * s.error for term, s in zip(terms, samplers, strict=True)),
    )


def _separable(term: Term, whole: Kernel, request: Request) -> Sampler:
    """The costliest factor draws fields, and each of the others mixes them along its axes."""
    *outer, inner = sorted(term.factors, key=_cost)
    unwieldy = [
        f for f in outer if math.prod(f.grid.shape) > SMALL and (len(f.grid) > 1 or intrinsic(f))
    ]
    if unwieldy and (inner.on_sphere or intrinsic(inner)):
        raise SpectralError(
            f"The factor on {unwieldy[0].grid.dims} is too large to go with that on "
            f"{inner.grid.dims}. Beyond {SMALL:,} points it must be stationary and on one axis."
        )
    if unwieldy:
        outer = [f for f in outer if f not in unwieldy]
        inner = Term(1.0, (*unwieldy, inner)).kernel(whole)
    request = replace(request, tol=request.tol / (1 + 1.01 * len(outer)))
    sampler, variance = _whole(inner, request), inner.variance
    # The longest axis is mixed last, so that a stretch of it needs only nearby sources.
    for kernel in outer:
        mixing = _mixing(kernel, request)
        error = mixing.error * (variance + sampler.error) + kernel.variance * sampler.error
        sizes = {**mixing.sizes, **sampler.sizes}
        sampler = Separable(sizes=sizes, mixing=mixing, inner=sampler, error=error)
        variance *= kernel.variance
    return sampler


def _cost(kernel: Kernel) -> tuple[bool, bool, int]:
    return kernel.on_sphere, intrinsic(kernel), math.prod(kernel.grid.shape)


def _whole(kernel: Kernel, request: Request) -> Sampler:
    """One sampler for all of a kernel's axes."""
    grid, method, points = kernel.grid, request.method, math.prod(kernel.grid.shape)
    if isinstance(kernel, Brownian):
        return from_increments(kernel, request)
    if method == "cholesky":
        return factor(kernel, request)
    if isinstance(kernel, White) and not (request.whole or request.aligned or method == "tiled"):
        sizes = grid.sizes
        return Independent(sizes=sizes, deviation=math.sqrt(kernel.level), error=0.0)
    if kernel.on_sphere:
        return _on_sphere(kernel, request)
    if not all(axis.regular for axis in grid):
        if len(grid) == 1 and points <= SMALL and method == "auto" and not request.whole:
            return factor(kernel, request)
        _check_even(kernel)
    if method == "tiled":
        return tile(kernel, request)
    if method != "auto":
        return embed(kernel, request)
    request = replace(request, method="spectral" if kernel.from_density else "embedding")
    if points > SMALL or request.whole or request.torus or request.aligned:
        return embed(kernel, request)
    sampler = embed(kernel, request, _LARGEST_TORUS_OF_SMALL)
    if sampler.error <= request.tol * kernel.variance:
        return sampler
    return min(sampler, factor(kernel, request), key=lambda candidate: candidate.error)


def _on_sphere(kernel: Kernel, request: Request) -> Sampler:
    if request.method not in ("auto", "embedding") or request.whole:
        raise SpectralError(
            "On the sphere the methods are 'auto', 'embedding' and 'cholesky', with Gaussian "
            "amplitudes and no embedding=. For the others give the length in degrees, which "
            "means the flat grid."
        )
    columns = rows_and_columns(kernel.grid)[1]
    if not columns.regular:
        if request.method == "auto" and math.prod(kernel.grid.shape) <= SMALL:
            return factor(kernel, request)
        _check_even(White(kernel.grid.select([columns.name]), 1.0))
    return on_rings(kernel, request)


def _check_even(kernel: Kernel) -> None:
    try:
        kernel.grid.flat().evenly_spaced()
    except SpectralError as error:
        raise SpectralError(
            f"{error} An uneven dimension of up to {SMALL:,} points may also have a factor of its "
            f"own in a product, and method='cholesky' takes up to {LARGEST_DENSE:,} points in all."
        ) from None


def _mixing(kernel: Kernel, request: Request) -> Mixing:
    points, tol = math.prod(kernel.grid.shape), request.tol / 2  # half is for making it a band
    stationary = kernel.grid.axes[0].regular and not intrinsic(kernel)
    if len(kernel.grid) == 1 and points > (_SHORT if stationary else SMALL):
        _check_even(kernel)
        method = "spectral" if kernel.from_density else "embedding"
        circulant = embed(kernel, replace(request, method=method, tol=tol))
        (size,) = circulant.torus
        if request.aligned or points > 2 * SMALL or size <= 3 * points:
            eigenvalues = 2 * size * circulant.amplitudes(slice(0, size // 2 + 1)) ** 2
            roots = circulant_roots(eigenvalues, size)[: 1 if request.aligned else 2]
            choices = (MovingAverage.of(r, circulant.sizes, circulant.error, tol) for r in roots)
            return min(choices, key=lambda mixing: mixing.before + mixing.after)
    dense = factor(kernel, request)
    return MatrixMixing.of(dense.root, dense.sizes, dense.error, tol)
