"""Take a kernel apart into a sum of separable terms."""

import itertools
import math
from dataclasses import dataclass

from xspectral.models.kernels.base import Kernel
from xspectral.models.kernels.composite import KernelProduct, KernelSum
from xspectral.models.kernels.discrete import White
from xspectral.models.kernels.fractional import intrinsic


@dataclass(frozen=True)
class Term:
    """`scale` times a product of factors, each on axes of its own."""

    scale: float
    factors: tuple[Kernel, ...]

    @property
    def variance(self) -> float:
        return self.scale * math.prod(factor.variance for factor in self.factors)

    @property
    def extent(self) -> list[float]:
        """How far the correlation stays above a half, in cells: the sphere first, then by name."""
        factors = sorted(self.factors, key=lambda factor: (not factor.on_sphere, factor.grid.dims))
        return [cells for factor in factors for cells in factor.reach(factor.variance / 2)]

    def kernel(self, like: Kernel) -> Kernel:
        """The term as one kernel, on its axes of the grid of `like`."""
        grid = like.grid.select(dim for factor in self.factors for dim in factor.grid.dims)
        return KernelProduct(grid, self.factors, self.scale)


def terms_of(kernel: Kernel) -> list[Term]:
    if isinstance(kernel, KernelSum):
        terms = [term for part in kernel.parts for term in terms_of(part)]
        return [Term(kernel.scale * t.scale, t.factors) for t in _merged(terms, kernel)]
    if isinstance(kernel, KernelProduct):
        return [
            Term(
                kernel.scale * math.prod(term.scale for term in choice),
                tuple(factor for term in choice for factor in term.factors),
            )
            for choice in itertools.product(*map(terms_of, kernel.parts))
        ]
    return [Term(1.0, (kernel,))]


def _merged(terms: list[Term], whole: Kernel) -> list[Term]:
    """Terms that are one factor on the same geometry are cheaper as one."""

    def joins(term: Term, sphere: bool) -> bool:
        first = term.factors[0]
        return len(term.factors) == 1 and first.on_sphere == sphere and not intrinsic(first)

    for sphere in (False, True):
        alike = [term for term in terms if joins(term, sphere)]
        if len(alike) > 1 and not all(isinstance(term.factors[0], White) for term in alike):
            total = KernelSum(whole.grid, tuple(term.kernel(whole) for term in alike))
            terms = [Term(1.0, (total,)), *(term for term in terms if not joins(term, sphere))]
    return terms
