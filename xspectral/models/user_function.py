"""Call a user's covariance or density, and say plainly what is wrong with its answer."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xspectral.errors import SpectralError

# Quadrature looks far past any real scale, where a sound formula may give inf / inf or 0 / 0.
_ORDINARY = (1e-12, 1e12)


def check_function(value: Any, name: str) -> Callable[..., Any]:
    if not (callable(value) and type(value).__hash__ is not None and argument_names(value)):
        raise SpectralError(
            f"{name}={value!r:.80} is not a hashable function of one or more arguments. Give one "
            "such as lambda r: np.exp(-r). Text is never evaluated."
        )
    return value


def argument_names(function: Callable[..., Any]) -> tuple[str, ...]:
    """The arguments that a call must give by position."""
    if isinstance(function, np.ufunc):
        return tuple(f"_{index}" for index in range(function.nin))
    try:
        arguments = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return ("_",)
    positional = [a for a in arguments if a.kind < a.KEYWORD_ONLY]
    return tuple(a.name for a in [a for a in positional if a.default is a.empty] or positional[:1])


@dataclass(frozen=True, repr=False)
class UserFunction:
    """The function, with its values checked at every call."""

    function: Callable[..., Any]
    is_density: bool

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"The {'density' if self.is_density else 'covariance'} function {name}"

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        # Whole arrays, and copies, so that the function may index them or write to them.
        values = self._values(
            [np.array(np.broadcast_to(a, shape), float, ndmin=1) for a in arguments]
        )
        values = values.reshape(shape)
        if np.isfinite(values).all() and not (self.is_density and values.min(initial=0) < 0):
            return values
        sizes = np.abs(np.broadcast_arrays(*arguments))
        extreme = ((sizes > _ORDINARY[1]) | ((sizes > 0) & (sizes < _ORDINARY[0]))).any(0)
        values = np.where(np.isnan(values) & extreme, 0, values)
        singular = self.is_density & (values == np.inf) & ~sizes.any(0)
        self._refuse(
            ~np.isfinite(values) & ~singular,
            values,
            arguments,
            "finite everywhere: give its limit there with np.where",
        )
        if not self.is_density:
            return values
        rounding = 1e-14 * values.max(initial=0, where=~singular)
        self._refuse(
            values < -rounding,
            values,
            arguments,
            "zero or more: mend the formula, or clip it at zero",
        )
        return values.clip(0)

    def _values(self, arguments: list[np.ndarray]) -> np.ndarray:
        shape = arguments[0].shape
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*arguments))
        except Exception as error:
            raise SpectralError(
                f"{self!r} failed on arrays of shape {shape}: {error!r}. It must work on whole "
                "arrays of plain numbers: use np.exp and np.where, not math.exp and if."
            ) from error
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise SpectralError(
                f"{self!r} gave {values.dtype} of shape {values.shape} for arguments of shape "
                f"{shape}. It must give one real number for each point."
            )
        return values.astype(float, copy=False)

    def _refuse(
        self, bad: np.ndarray, values: np.ndarray, arguments: tuple[np.ndarray, ...], rule: str
    ) -> None:
        if bad.any():
            first = bad.argmax()
            where = ", ".join(f"{a.flat[first]:.4g}" for a in np.broadcast_arrays(*arguments))
            raise SpectralError(
                f"{self!r} is {values.flat[first]:.4g} at ({where}). It must be {rule}."
            )
