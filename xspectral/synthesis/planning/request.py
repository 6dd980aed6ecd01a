"""What a sampler is asked for, besides the kernel."""

from dataclasses import dataclass

METHODS = ("auto", "embedding", "spectral", "hybrid", "cholesky", "tiled")


@dataclass(frozen=True)
class Request:
    """`tol` is a fraction of the variance. `torus` fixes the embedding's size, by dimension.

    With `whole`, sums and products are not taken apart, so each mode has one random amplitude.
    With `aligned`, roots are symmetric: the same noise then means the same pattern in any model.
    """

    method: str = "auto"
    tol: float = 1e-6
    torus: tuple[tuple[str, int], ...] = ()
    whole: bool = False
    aligned: bool = False

    def jitter(self, variance: float) -> float:
        """The variance that may be added to make a singular matrix definite."""
        return variance * min(1e-10, self.tol / 1e3)
