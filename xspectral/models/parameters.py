"""Check a model's parameters when it is built, and keep them as hashable values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np

from xspectral.errors import SpectralError
from xspectral.grid.quantity import Amount, AmountLike, Quantity, as_amount, magnitude
from xspectral.grid.units import DEGREE, Unit

_Value = TypeVar("_Value")

#: Takes what the user gave and the parameter's name, and returns what to keep.
Check = Callable[[Any, str], Any]
#: What users may write for a distance: one for all dimensions, or one for each.
Distance: TypeAlias = AmountLike | Mapping[str, AmountLike | None]


class FrozenMapping(Mapping[str, _Value]):
    """A hashable mapping that prints as a dict."""

    def __init__(self, items: Mapping[str, _Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> _Value:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


class ByName(FrozenMapping[_Value]):
    """A parameter that has a value for each dimension, or for each variable."""


def positive(value: Any, name: str) -> Amount:
    amount = as_amount(value, name)
    if magnitude(amount) <= 0:
        raise SpectralError(f"{name}={value!r} is not positive. Give a value above zero.")
    return amount


def variance(value: Any, name: str) -> Amount:
    amount = as_amount(value, name)
    if magnitude(amount) < 0:
        raise SpectralError(f"{name}={value!r} is negative. A variance is zero or more.")
    if isinstance(amount, Quantity):
        amount.units.root()
        return Quantity(amount.magnitude, amount.units * Unit())
    return amount


def angle(value: Any, name: str) -> float:
    amount = as_amount(value, name)
    return amount.to(DEGREE) if isinstance(amount, Quantity) else amount


def number(above: float = 0.0, below: float = math.inf) -> Check:
    """A check for a plain number strictly between two limits."""

    def check(value: Any, name: str) -> float:
        amount = as_amount(value, name)
        if isinstance(amount, Quantity) and amount.units == Unit():
            amount = amount.magnitude
        if isinstance(amount, Quantity) or not above < amount < below:
            rule = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
            raise SpectralError(f"{name}={value!r} is out of range. Give a plain number {rule}.")
        return amount

    return check


def by_dimension(check_one: Check) -> Check:
    """A check for one value, or for a mapping by dimension in which a value may be unset."""

    def check(value: Any, name: str) -> Any:
        if not isinstance(value, Mapping):
            return check_one(value, name)
        names = dimensions(tuple(value), name)
        return ByName(
            {d: None if value[d] is None else check_one(value[d], f"{name}[{d!r}]") for d in names}
        )

    return check


distance = by_dimension(positive)


def dimensions(value: Any, name: str) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not (names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)):
        raise SpectralError(f"{name}={value!r:.80} must name one or more dimensions, each once.")
    return names


def weights(value: Any, name: str) -> tuple[Any, ...]:
    """An array of a beam's weights, as nested tuples."""
    array = real_array(value)
    if not (array.ndim and np.isfinite(array).all() and array.sum() > 1e-12 * np.abs(array).sum()):
        raise SpectralError(
            f"{name}={value!r:.80} is no beam. Give an array of finite real numbers whose sum is "
            "above zero."
        )
    if any(size % 2 == 0 for size in array.shape):
        raise SpectralError(
            f"{name} of shape {array.shape} have no middle cell. Pad each axis to an odd length."
        )
    return _nested(array)


def real_array(value: Any) -> np.ndarray:
    """The value as floats, or NaN if it holds anything else."""
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        return np.array(np.nan)


def _nested(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(array.tolist() if array.ndim == 1 else map(_nested, array))
