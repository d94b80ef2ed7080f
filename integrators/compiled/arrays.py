"""Symbols and arrays of them, as NumPy sees them. Whatever is not listed here is refused."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from integrators.compiled.program import COMPARISONS, LIBRARY, NotTraceableError
from integrators.compiled.scalars import Kind, Scalar, cast, is_real_per_path, kind_of, operate
from integrators.inputs import Array

_KINDS: dict[Any, Kind] = {
    np.dtype(bool): Kind.BOOLEAN,
    np.dtype(np.int64): Kind.INTEGER,
    np.dtype(float): Kind.REAL,
}
# Our own code knows a traced state by its object dtype. The mark lets `dtype=x.dtype` mean float64.
STANDS_FOR_FLOAT = np.dtype(object, metadata={"real": True})
_DTYPES = (np.dtype(bool), np.dtype(np.int64), np.dtype(np.int8), STANDS_FOR_FLOAT)

# NumPy's own code for these only moves elements about, or combines them through ufuncs.
MOVING = {
    *("shape", "ndim", "size", "copy", "real", "reshape", "ravel", "squeeze", "expand_dims"),
    *("transpose", "swapaxes", "moveaxis", "broadcast_to", "broadcast_arrays", "roll", "flip"),
    *("flipud", "fliplr", "atleast_1d", "atleast_2d", "atleast_3d", "tile", "repeat", "take"),
    *("stack", "concatenate", "vstack", "hstack", "dstack", "column_stack", "block", "append"),
    *("split", "array_split", "vsplit", "unstack", "delete", "diagonal"),
    *("sum", "prod", "max", "min", "amax", "amin"),
}
PRODUCTS = {"dot", "inner", "outer", "tensordot", "einsum", "einsum_path", "kron", "multi_dot"}
# These treat booleans or integers by rules of their own.
FOR_REALS = {"mean", "var", "std", "cumsum", "cumprod", "diff", "cross", "polyval", "trace"}
FOR_REALS |= {"diag", "tril", "triu", "pad", "insert", "average", "sinc"}
_AVERAGES = {"mean", "var", "std", "average"}  # their rule is to convert to float64 first


def kind_of_dtype(dtype: Any) -> Kind:
    dtype = np.dtype(dtype)
    if dtype.metadata and "real" in dtype.metadata:
        return Kind.REAL
    if dtype not in _KINDS:
        raise NotTraceableError(f"it computes in {dtype}")
    return _KINDS[dtype]


def is_symbolic(value: Any) -> bool:
    return isinstance(value, Scalar) or _holds_objects(value)


def _holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and _plain(value).dtype == object


def _plain(value: Any) -> Any:
    if isinstance(value, Scalar):
        return np.array(value, dtype=object)
    return value.view(np.ndarray) if isinstance(value, Traced) else value


def _wrap(value: Any) -> Any:
    if not _holds_objects(value):
        return value
    return value.view(Traced) if value.ndim else _typed(value.item())


def _typed(element: Any) -> Any:
    """A constant leaves an array as one of NumPy's scalars, whose rules are not Python's."""
    return np.asarray(element)[()] if type(element) in (bool, int, float) else element


def _highest_kind(values: Any) -> Kind:
    return max(map(kind_of, np.asarray(values, dtype=object).flat), default=Kind.REAL)


def has_lost_its_kind(value: Any) -> bool:
    """Whether it is a plain object array that stands for booleans or integers."""
    if type(value) is not np.ndarray or value.dtype != object:
        return False
    kinds = {kind_of(element) for element in value.flat if isinstance(element, Scalar)}
    return bool(kinds) and Kind.REAL not in kinds


def converted(values: Any, kind: Kind) -> Any:
    return _wrap(np.frompyfunc(lambda value: cast(value, kind), 1, 1)(_plain(values)))


def promoted(values: Any) -> Any:
    """An array whose elements are of one kind, as NumPy's are."""
    if _holds_objects(values):
        kinds = set(map(kind_of, _plain(values).flat))
        return converted(values, max(kinds)) if len(kinds) > 1 else _wrap(values)
    return values


def leaves(values: Iterable[Any]) -> Iterable[Any]:
    for value in values:
        yield from leaves(value) if isinstance(value, list | tuple) else [value]


def require_double(operands: Iterable[Any]) -> None:
    """A narrow type sets the precision of the result, unless it meets an array of float64."""
    values = list(leaves(operands))
    for value in values:
        is_typed = isinstance(value, np.ndarray | np.generic) and not is_symbolic(value)
        if not is_typed or value.dtype in _KINDS:
            continue
        elements = (e for other in values if is_symbolic(other) for e in _plain(other).flat)
        if not (np.can_cast(value.dtype, float) and any(map(is_real_per_path, elements))):
            raise NotTraceableError(f"it computes in {value.dtype}")


def _is_named(function: Any, *modules: str) -> bool:
    return any(getattr(sys.modules.get(m), function.__name__, None) is function for m in modules)


def _elementwise(name: str, count: int) -> np.ufunc:
    # Stating that there is no identity lets a reduction run over several axes.
    return np.frompyfunc(lambda *operands: operate(name, *operands), count, 1, identity=None)


def _array_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name, dtype, out = ufunc.__name__, options.pop("dtype", None), options.pop("out", None)
    is_known = _is_named(ufunc, "numpy", "scipy.special")  # the names that they share mean the same
    if not is_known or ufunc.nout > 1 or method in ("at", "reduceat"):
        raise NotTraceableError(f"{name} is not supported")
    if options.pop("where", True) is not True or "signature" in options:
        raise NotTraceableError(f"np.{name} with where= or signature= is not supported")
    require_double([*inputs, options.get("initial")])
    inputs = tuple(promoted(np.asarray(v)) if isinstance(v, list | tuple) else v for v in inputs)
    if dtype is not None:
        if {kind_of_dtype(dtype), *map(_highest_kind, inputs)} != {Kind.REAL}:
            raise NotTraceableError(f"np.{name} with dtype={np.dtype(dtype)} is not supported")
    elif method in ("reduce", "accumulate") and name in ("add", "multiply"):
        inputs = (converted(inputs[0], max(_highest_kind(inputs[0]), Kind.INTEGER)),)
    elif method in ("reduce", "accumulate") and name not in ("maximum", "minimum"):
        raise NotTraceableError(f"np.{name}.{method} is not supported")
    if "initial" in options:
        options["initial"] = cast(options["initial"], _highest_kind(inputs[0]))
    function = ufunc if ufunc is np.matmul else _elementwise(name, ufunc.nin)
    result = _typed(_wrap(getattr(function, method)(*map(_plain, inputs), **options)))
    if out is None:
        return result
    out[0][...] = result
    return out[0]


def _array_function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    name = func.__name__
    if func in _REWRITTEN:
        return _typed(_wrap(_REWRITTEN[func](*args, **kwargs)))
    if name not in MOVING | PRODUCTS | FOR_REALS or not _is_named(func, "numpy", "numpy.linalg"):
        raise NotTraceableError(f"np.{name} is not supported")
    if any(kwargs.get(option) is not None for option in ("out", "dtype")):
        raise NotTraceableError(f"np.{name} with out= or dtype= is not supported")
    operands = [*args, *kwargs.values()]
    require_double(operands)
    if name == "einsum" and kwargs.get("optimize", False) is not False:
        return promoted(_einsum_in_pairs(*args))
    if name not in FOR_REALS:
        return promoted(func._implementation(*args, **kwargs))
    if name in _AVERAGES and args:
        args = (converted(args[0], Kind.REAL), *args[1:])
    _require_reals(name, [*args, *kwargs.values()])
    if name == "average":
        return _average(*args, **kwargs)
    return converted(func._implementation(*args, **kwargs), Kind.REAL)  # some fill in integer zeros


def _require_reals(name: str, operands: list[Any]) -> None:
    if any(is_symbolic(v) and _highest_kind(v) is not Kind.REAL for v in leaves(operands)):
        raise NotTraceableError(f"np.{name} of booleans or integers is not supported")


def _average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: Any = False
) -> Any:
    weights = _plain(weights)
    if any(isinstance(w, Scalar) for w in np.asarray(weights, dtype=object).flat):
        raise NotTraceableError("np.average with weights that depend on t or x is not supported")
    weights = None if weights is None else np.asarray(weights, dtype=float)
    a = traced(a)
    total = np.average(np.zeros(a.shape), axis, weights, returned=True, keepdims=keepdims)[1]
    if weights is not None and weights.shape != a.shape:  # NumPy has checked that they fit `axis`
        padded = weights.reshape(weights.shape + (1,) * (a.ndim - weights.ndim))
        weights = np.moveaxis(padded, range(weights.ndim), axis)
    value = np.sum(a if weights is None else a * weights, axis=axis, keepdims=keepdims) / total
    return (value, total) if returned else value


def _einsum_in_pairs(*arguments: Any) -> Any:
    """`optimize=`, in an order that unlike NumPy's does not depend on the number of paths."""
    plan: Any = np.einsum_path  # its stubs leave out the form that lists the steps
    plain = [_plain(value) for value in arguments]
    operands, _ = plan(*plain, einsum_call=True)
    others = [a for a in map(np.asarray, operands) if a.dtype != float and not _are_reals(a)]
    if [a.dtype for a in others] not in ([], [np.int64]):  # else the order decides their type
        raise NotTraceableError("np.einsum with optimize= is supported for float64 alone")
    alike = [np.empty((2,) * a.ndim) if isinstance(a, np.ndarray) else a for a in plain]
    order = plan(*alike, optimize="greedy")[0]
    operands, steps = plan(*plain, optimize=order, einsum_call=True)
    for positions, *details in steps:
        subscripts = next(detail for detail in details if isinstance(detail, str))
        operands.append(_plain(np.einsum(subscripts, *[operands.pop(k) for k in positions])))
    return operands[0]


def _are_reals(array: Array) -> bool:
    return array.dtype == object and _highest_kind(array) is Kind.REAL


def on_behalf(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A call that the user asked for, and that is watched as if they had made it."""
    return function(*arguments, **options)


def _apply_along_axis(func1d: Any, axis: int, arr: Any, *more: Any, **options: Any) -> Any:
    kinds = set()

    def apply(line: Array) -> Array:
        value = on_behalf(func1d, _wrap(line), *more, **options)
        require_double([value])
        value = np.asarray(promoted(np.asarray(value, dtype=object)), dtype=object)
        kinds.add(_highest_kind(value))
        return value

    if not isinstance(arr, Traced):
        raise NotTraceableError("np.apply_along_axis is supported along x, not along constants")
    values = np.apply_along_axis(apply, axis, _plain(arr))
    if len(kinds) > 1:  # NumPy would cast them all to the type of the first
        raise NotTraceableError("np.apply_along_axis gets results of several types")
    return values


def _where(*operands: Any) -> Any:
    if len(operands) != 3:
        raise NotTraceableError("np.where with one argument is not supported")
    require_double(operands[1:])
    arrays = [promoted(np.asarray(v)) if isinstance(v, list | tuple) else v for v in operands]
    return _elementwise("where", 3)(*map(_plain, arrays))


def _norm(x: Array, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Array:
    is_of_vectors = isinstance(axis, int) or (axis is None and np.ndim(x) == 1)
    if ord is not None and not (ord == 2 and is_of_vectors):
        raise NotTraceableError(f"np.linalg.norm with ord={ord} is not supported")
    x = converted(x, Kind.REAL)
    return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **limits: Any) -> Any:
    low, high = limits.pop("min", a_min), limits.pop("max", a_max)
    if limits or (low is None and high is None):
        raise NotTraceableError("np.clip is supported with limits and out= alone")
    a = a if isinstance(a, np.ndarray | Scalar) else np.asarray(a)
    require_double([a, low, high])  # NumPy promotes all three at once
    if high is None:
        return np.maximum(a, low, out=out)
    return np.minimum(a if low is None else np.maximum(a, low), high, out=out)


def _astype(a: Any, dtype: Any, copy: bool = True) -> Any:
    kind = kind_of_dtype(dtype)
    return a if not copy and _highest_kind(a) is kind else converted(a, kind)


def filled(shape: Any, value: Any, kind: Kind) -> Any:
    array = np.empty(shape, dtype=object)
    array[...] = _plain(converted(value, kind))
    return array.view(Traced)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    kind = _highest_kind(a) if dtype is None else kind_of_dtype(dtype)
    return filled(_plain(a).shape if shape is None else shape, fill_value, kind)


def _like(value: int) -> Callable[..., Any]:
    return lambda a, *more, **options: _full_like(a, value, *more, **options)


def _running(ufunc: np.ufunc) -> Callable[..., Any]:
    def accumulate(a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return ufunc.accumulate(np.ravel(a) if axis is None else a, axis or 0, dtype, out)

    return accumulate


_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.cumsum: _running(np.add),
    np.cumprod: _running(np.multiply),
    np.apply_along_axis: _apply_along_axis,
    np.linalg.norm: _norm,
    np.full_like: _full_like,
    np.zeros_like: _like(0),
    np.empty_like: _like(0),
    np.ones_like: _like(1),
}


class Traced(np.ndarray):
    """An object array of Symbols and constants, on which NumPy's functions stay symbolic."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function
    clip, astype = _clip, _astype  # type: ignore[assignment]
    cumsum, cumprod = _running(np.add), _running(np.multiply)

    @property
    def dtype(self) -> Any:
        starts_real = self.size and kind_of(self.item(0)) is Kind.REAL  # spares a search
        return _DTYPES[Kind.REAL if starts_real else _highest_kind(self)]

    def __getitem__(self, key: Any) -> Any:
        return _typed(super().__getitem__(_fixed(key)))

    def __setitem__(self, key: Any, values: Any) -> None:
        _plain(self)[_fixed(key)] = _plain(converted(values, kind_of_dtype(self.dtype)))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def fill(self, value: Any) -> None:
        self[...] = value


def _fixed(key: Any) -> Any:
    """An index as NumPy takes it, which must not depend on t or x."""
    if type(key) is tuple:
        return tuple(map(_fixed, key))
    if not is_symbolic(key):
        return key
    if any(isinstance(element, Scalar) for element in _plain(key).flat):
        raise NotTraceableError("it indexes by t or x; np.where would compile")
    return np.array(key.tolist())


def traced(values: Any) -> Array:
    return np.asarray(values, dtype=object).view(Traced)


class Symbol(Scalar):
    """One number of one path."""

    __slots__ = ()
    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function
    clip, astype = _clip, _astype


def _refusal(reason: str) -> Callable[..., Any]:
    def refuse(*arguments: Any, **options: Any) -> Any:
        raise NotTraceableError(reason)

    return refuse


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if any(isinstance(other, np.ndarray | np.generic) for other in others):
            return getattr(np, name)(*operands)
        return operate(name, *operands)

    return method


def _method_for_reals(name: str) -> Callable[..., Any]:
    def method(self: Traced, *more: Any, **options: Any) -> Any:
        if name in _AVERAGES:
            self = converted(self, Kind.REAL)
        _require_reals(name, [self])
        return getattr(np.ndarray, name)(self, *more, **options)

    return method


_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_OPERATORS |= {"pow": "power", "and": "bitwise_and", "or": "bitwise_or"}
_OPERATORS |= {"mod": "remainder", "floordiv": "floor_divide", "xor": "bitwise_xor"}
for _short, _name in _OPERATORS.items():
    setattr(Symbol, f"__r{_short}__", _method(_name, reflected=True))
_OPERATORS |= {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
_OPERATORS |= dict(zip(("lt", "le", "gt", "ge", "eq", "ne"), COMPARISONS, strict=True))
for _short, _name in _OPERATORS.items():
    setattr(Symbol, f"__{_short}__", _method(_name))
for _name in ("sqrt", "exp", "log", "conjugate", *LIBRARY):  # what plain object arrays call
    setattr(Symbol, _name, _method(_name))
for _shorts, _reason in {
    ("bool",): "it branches on t or x; np.where would compile",
    ("float",): "it converts t or x to a plain float, or stores them in an array made elsewhere",
    ("int", "round", "trunc"): "it casts t or x to an integer",
    ("hash",): "it looks up t or x in a dict, set or cache",
    ("str", "format"): "it turns t or x into text",
}.items():
    for _short in _shorts:
        setattr(Symbol, f"__{_short}__", _refusal(_reason))

_KEPT_METHODS = {"view", "flatten", "item", "tolist", "conj", *MOVING, *vars(Traced)}
for _name in ("flat", *dir(np.ndarray)):
    if _name.startswith("_") or _name in _KEPT_METHODS:
        continue
    if _name == "flat":
        Traced.flat = property(_refusal(".flat is not supported"))  # type: ignore[assignment]
    elif _name in FOR_REALS:
        setattr(Traced, _name, _method_for_reals(_name))
    elif callable(getattr(np.ndarray, _name)):
        setattr(Traced, _name, _refusal(f".{_name}() is not supported"))
