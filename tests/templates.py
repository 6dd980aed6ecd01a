"""Blank grids, and the lags and chords between their points."""

import numpy as np
import xarray as xr


def blank(**axes):
    """Zeros on dimensions given by a size, by coordinates, or by (coordinates, units)."""
    coords = {}
    for dim, axis in axes.items():
        if isinstance(axis, tuple):
            coords[dim] = (dim, np.asarray(axis[0]), {"units": axis[1]})
        elif not isinstance(axis, int):
            coords[dim] = axis
    shape = [
        axis if isinstance(axis, int) else len(xr.Coordinates({dim: coords[dim]})[dim])
        for dim, axis in axes.items()
    ]
    return xr.DataArray(np.zeros(shape), coords, tuple(axes), name="field")


def points(template):
    grids = np.meshgrid(*(template[dim].values for dim in template.dims), indexing="ij")
    return {dim: grid.ravel() for dim, grid in zip(template.dims, grids, strict=True)}


def lags(template):
    """For each dimension, the matrix of differences between all pairs of points."""
    return {dim: x - x[:, None] for dim, x in points(template).items()}


def chords(template, lat="lat", lon="lon", radius=6371.0):
    """The straight distances in km between all pairs of points, from their unit vectors."""
    at = points(template)
    phi, lam = np.radians(at[lat].astype(float)), np.radians(at[lon].astype(float))
    xyz = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=1)
    distance = radius * np.linalg.norm(xyz - xyz[:, None], axis=-1)
    return np.where(distance < 1e-9, 0, distance)
