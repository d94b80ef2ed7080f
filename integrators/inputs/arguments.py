"""Checks on arguments, with errors that name the argument, what it got and the remedy."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Time: TypeAlias = float | Array  # one value, or one per path under an adaptive scheme
Rng: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"

_SIMILAR_NAME = 0.5  # lenient, as a wrong suggestion costs little beside the full list


def real_array(name: str, value: Any) -> Array:
    """`value` as finite float64 numbers; not copied if it already is."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError
        if array.dtype.kind != "c":
            array = array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a rectangular array of real numbers, got {value!r:.80}"
        ) from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; write its real and imaginary parts as components")
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    return array


def frozen(array: Array) -> Array:
    """A read-only copy, so that neither the caller nor a scheme can alter a problem."""
    array = array.copy()
    array.flags.writeable = False
    return array


def real_number(name: str, value: Any) -> float:
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return float(array)


def positive_number(name: str, value: Any) -> float:
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1, cutoff=_SIMILAR_NAME)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}.{hint} Choose from: {', '.join(options)}")


def as_seed(rng: Rng) -> int:
    """The integer that replays `rng`. Drawn seeds have 53 bits, which JSON readers keep exact."""
    if rng is None or isinstance(rng, np.random.SeedSequence | np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**53))
    if isinstance(rng, bool) or not isinstance(rng, numbers.Integral) or rng < 0:
        raise ValueError(
            f"rng must be a non-negative int, a SeedSequence or a Generator, got {rng!r}"
        )
    return int(rng)
