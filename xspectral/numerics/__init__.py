"""Array kernels in NumPy and SciPy, which know nothing of labels, units or dask.

Write ``import scipy`` and ``scipy.fft.rfft``: SciPy then loads its submodules on first use, which
keeps importing xspectral cheap.
"""
