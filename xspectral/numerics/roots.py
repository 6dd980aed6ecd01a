"""Square roots of covariance matrices, which smooth models make singular."""

import numpy as np


def matrix_root(
    matrix: np.ndarray, jitter: float, *, symmetric: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """R with R Rᵀ close to `matrix`, and by how much the two diagonals differ.

    Only the lower triangle is read. The difference is semidefinite, so no covariance is off by
    more than the largest of those numbers.

    R is Cholesky's factor once `jitter` is on the diagonal, or with `symmetric` the symmetric root.
    Both vary continuously with the matrix. Pivoting and eigenvectors do not: with them, rounding
    that depends on the number of threads could give a different field.
    """
    diagonal = matrix.diagonal().copy()
    jitter += 4 * np.finfo(float).eps * len(matrix) * diagonal.max(initial=0)
    root, clipped = None, np.zeros(len(matrix))
    if not symmetric:
        root = _cholesky(matrix, jitter)
        root = _cholesky(matrix, 100 * jitter) if root is None else root
    if root is None:
        values, vectors = np.linalg.eigh(matrix)
        clipped = vectors**2 @ np.maximum(-values, 0)
        root = (vectors * np.sqrt(np.maximum(values, 0) + jitter)) @ vectors.T
    # A row with no variance of its own, such as a pole's waves, must not get the jitter's.
    root[diagonal <= jitter / 4] = 0
    return root, np.maximum(np.abs(np.einsum("ij,ij->i", root, root) - diagonal), clipped)


def _cholesky(matrix: np.ndarray, jitter: float) -> np.ndarray | None:
    # Correlations far below the jitter do nothing but breed slow subnormal numbers.
    shifted = np.where(np.abs(matrix) < 1e-9 * jitter, 0.0, matrix)
    shifted.flat[:: len(matrix) + 1] += jitter
    try:
        return np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return None
