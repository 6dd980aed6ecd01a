"""Apply an operation on DataArrays to each field of a Dataset."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import xarray as xr

from xspectral.errors import MissingDimensionError, SpectralError
from xspectral.grid.reading import bounds_names


def map_fields(operation: Callable[..., Any], dataset: xr.Dataset, options: dict[str, Any]) -> Any:
    """Run the operation on every field that has its dimensions, and gather the results.

    An option that is a Dataset, and a `model` that is a mapping, give one value per field and
    restrict the operation to the fields they name. Results that are not labelled come in a dict.
    """
    by_field = {
        key: value
        for key, value in options.items()
        if isinstance(value, xr.Dataset) or (key == "model" and isinstance(value, Mapping))
    }
    available = fields(dataset)
    models = by_field.get("model", ())
    if unknown := [name for name in models if name not in available]:
        raise SpectralError(
            f"A model is given for {unknown[0]!r}, which is not a field of the Dataset. "
            f"Choose from {list(available)}."
        )
    results, passed_over = {}, []
    for name, field in available.items():
        if any(name not in values for values in by_field.values()):
            continue
        try:
            results[name] = operation(field, **options | {k: v[name] for k, v in by_field.items()})
        except SpectralError as error:
            if not isinstance(error, MissingDimensionError) or name in models:
                raise type(error)(f"In variable {name!r}: {error}") from None
            passed_over.append((field.ndim, error))
    if passed_over and not results:
        raise max(passed_over, key=lambda entry: entry[0])[1]
    if not results:
        raise SpectralError(
            "The Dataset has no numeric variable with dimensions that the arguments apply to. "
            f"Its variables are {list(dataset.data_vars)}."
        )
    labelled = all(isinstance(result, xr.DataArray | xr.Dataset) for result in results.values())
    return gather(results, dataset) if labelled else results


def fields(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """The numeric variables other than bounds, each with its grid mapping as a coordinate."""
    mappings, bounds = _grid_mappings(dataset), bounds_names(dataset)
    return {
        name: field.drop_vars(mappings - _mappings_of(field.variable), errors="ignore")
        for name, field in dataset.set_coords(mappings).data_vars.items()
        if field.ndim and field.dtype.kind in ("i", "u", "f", "c") and name not in bounds
    }


def gather(results: Mapping[Hashable, xr.DataArray | xr.Dataset], source: xr.Dataset) -> xr.Dataset:
    """One Dataset of results, with the source's attributes and the bounds that still apply."""
    arrays: dict[Hashable, xr.DataArray] = {}
    for name, result in results.items():
        if isinstance(result, xr.Dataset):
            arrays |= {f"{name}_{part}": array for part, array in result.data_vars.items()}
        else:
            arrays[name] = result
    try:
        renamed = [array.rename(name) for name, array in arrays.items()]
        merged = xr.merge(renamed, join="exact", compat="override", combine_attrs="override")
    except ValueError as error:
        raise SpectralError(
            f"The results for {list(results)} have different coordinates and cannot share a "
            "Dataset. Name the dimensions with dim=, or treat the variables one at a time."
        ) from error
    for bounds in sorted(bounds_names(merged) & set(source.variables)):
        variable = source.variables[bounds]
        if all(merged.sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
            merged[bounds] = variable
    merged = merged.set_coords([name for name in merged.data_vars if name in source.coords])
    merged = merged.reset_coords([name for name in source.data_vars if _demotable(merged, name)])
    merged.attrs = dict(source.attrs)
    return merged


def _demotable(dataset: xr.Dataset, name: Hashable) -> bool:
    return name in dataset.coords and name not in dataset.xindexes


def _mappings_of(variable: xr.Variable) -> set[str]:
    # The extended CF form is "mapping: x y other_mapping: lat lon".
    words = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))).split()
    return {word[:-1] for word in words if word.endswith(":")} or set(words)


def _grid_mappings(dataset: xr.Dataset) -> set[str]:
    named = set().union(*map(_mappings_of, dataset.variables.values()))
    return named & set(map(str, dataset.data_vars))
