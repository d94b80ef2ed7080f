"""A user's coefficient function, read into the shape that the schemes expect."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from integrators.compiled import tracing
from integrators.inputs import Array, Time

Function = Callable[[Any, Array], Any]


def stack(value: Any) -> Array:
    """An array from nested tuples of components, where constants may stand beside rows."""
    if not isinstance(value, list | tuple):
        return np.asarray(value)
    parts = [stack(part) for part in value]
    if len({part.shape for part in parts}) > 1:
        depth = max(part.ndim for part in parts)
        # A constant lacks the path axis, which is the last.
        parts = [part.reshape(part.shape + (1,) * (depth - part.ndim)) for part in parts]
        parts = list(np.broadcast_arrays(*parts))
    return np.array(parts)


class Coefficient:
    """Calls `function(t, x)` and returns an array of `shape` plus the path axis.

    A None in `shape` is the number of noises, which the function's own result decides.
    """

    def __init__(
        self,
        name: str,
        function: Function,
        shape: tuple[int | None, ...],
        x0: Array,
        span: tuple[float, float],
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function of (t, x), got {function!r:.80}")
        self.name, self.function = name, function
        self._start, self._span = x0.reshape(len(x0), -1)[:, :1], span
        self.shape = self._read_shape(shape)

    def __call__(self, t: Time, x: Array) -> Array:
        if x.dtype == object:
            return tracing.traced(self._shaped(tracing.rebind(self.function)(t, x), x))
        if isinstance(t, np.ndarray) and t.ndim and not self._takes_many_times:
            return self._time_by_time(t, x)
        return self._shaped(self.function(t, x), x)

    def _shaped(self, value: Any, x: Array) -> Array:
        array, wanted = stack(value), self.shape + x.shape[1:]
        if array.dtype.kind == "c":
            raise ValueError(f"{self.name} returned complex values; states must stay real")
        if array.dtype != np.float64 and x.dtype != object:
            array = array.astype(float)
        if array.shape == wanted:
            return array
        array = array.reshape(self.shape + (-1,) * (x.ndim - 1))
        return array if array.shape == wanted else np.broadcast_to(array, wanted).copy()

    def _time_by_time(self, t: Array, x: Array) -> Array:
        out = np.empty(self.shape + x.shape[1:])
        order = np.argsort(t)
        for paths in np.split(order, np.flatnonzero(np.diff(t[order])) + 1):
            out[..., paths] = self(float(t[paths[0]]), x[:, paths])
        return out

    @cached_property
    def _takes_many_times(self) -> bool:
        t = np.linspace(*self._span, 37, endpoint=False)
        x = np.repeat(self._start, len(t), axis=1)
        try:
            together = self._shaped(self.function(t, x), x)
        except (TypeError, ValueError):
            return False
        return np.allclose(together, self._time_by_time(t, x), rtol=1e-12, atol=0, equal_nan=True)

    def _sample(self, paths: int) -> Array:
        x = np.repeat(self._start, paths, axis=1)
        try:
            with np.errstate(all="ignore"):
                value = stack(self.function(self._span[0], x))
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"{self.name}(t, x) failed on x of shape (d, paths) = {x.shape}: {error}"
            ) from error
        if value.dtype.kind == "c":
            raise ValueError(f"{self.name} returned complex values; states must stay real")
        if value.dtype.kind not in "biuf":
            raise ValueError(f"{self.name} must return real numbers, got {value!r:.80}")
        if not np.isfinite(value).all():
            raise ValueError(f"{self.name} is NaN or infinite at the initial value")
        return value

    def _read_shape(self, wanted: tuple[int | None, ...]) -> tuple[int, ...]:
        # Two batch sizes tell the path axis from an axis that happens to have its length.
        d = len(self._start)
        paths = d + 6
        shape, other = self._sample(paths).shape, self._sample(paths + 1).shape
        if shape == other:
            found = shape[:-1] if len(shape) > len(wanted) and shape[-1] == 1 else shape
        else:
            found = shape[:-1] if other == (*shape[:-1], paths + 1) else (-1,) * 4
        if wanted[0] == 1 and len(found) < len(wanted):  # a scalar may leave out its unit axes
            noises = [length for length in found if length != 1] or [1]
            found = (1, *noises, 1)[: len(wanted)] if len(wanted) > 1 else (1,)
        if len(found) == len(wanted) and all(
            length > 0 and want in (None, length)
            for length, want in zip(found, wanted, strict=True)
        ):
            return found
        layout = ", ".join("m" if length is None else str(length) for length in wanted)
        message = f"{self.name} returned shape {shape} for x of shape {(d, paths)}"
        if len(wanted) == 2 and found == (d,):
            raise ValueError(
                f"{message}, which is ambiguous: return (d, m, paths), as g[:, None] for one "
                "shared noise or np.eye(d)[:, :, None] * g for one noise per component"
            )
        raise ValueError(f"{message}; it must return ({layout}, paths)")
