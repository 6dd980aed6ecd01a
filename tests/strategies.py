"""Hypothesis strategies that several tests share."""

import numpy as np
from hypothesis import strategies as st


def chunkings(size):
    """Up to three uneven chunks of an axis."""
    cuts = st.sets(st.integers(1, size - 1), max_size=2)
    return cuts.map(lambda inner: tuple(np.diff([0, *sorted(inner), size]).tolist()))
