"""Rules and searches in words, by public names and with their parameters, whoever wrote them."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cgjax._api.preconditioner import Diagonal
from cgjax._base.pytree import Deferred, SelfContained, as_call
from cgjax.rules._base import Formula, Opaque, Plain
from cgjax.rules._conditions import _Condition

_MOST_ENTRIES = 8


def describe(part: Any) -> str:
    if isinstance(part, Opaque | Deferred):
        return describe(part.rebuild(part.data))
    if isinstance(part, SelfContained):
        # Its `repr` names its factory, once the parts that it holds are in words.
        shown = copy.copy(part)
        vars(shown).update({name: describe(inner) for name, inner in vars(part).items() if hasattr(inner, "init")})
        return repr(shown)
    if isinstance(part, Formula | _Condition):
        return _call(part.name, _of_function(part.formula) | part.parameters)
    if isinstance(part, Plain):
        return describe(part.beta)
    if isinstance(part, Diagonal):
        return "user's own"
    if isinstance(part, functools.partial) or inspect.isfunction(part):
        named = part.func if isinstance(part, functools.partial) else part
        return _call(getattr(named, "__name__", "user's own"), _of_function(part))
    return _call(getattr(part, "__name__", type(part).__name__), _fields(part))


def _of_function(function: Any) -> dict[str, Any]:
    """The parameters of a function: its defaults, what it closes over, and what `partial` has bound."""
    if isinstance(function, functools.partial):
        return _of_function(function.func) | function.keywords
    if not inspect.isfunction(function):
        return {}
    parameters = inspect.signature(function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    return {**inspect.getclosurevars(function).nonlocals, **defaults}


def _fields(part: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(part):
        return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    if hasattr(part, "_asdict"):
        return part._asdict()
    of_class = {name: value for name, value in vars(type(part)).items() if isinstance(value, int | float)}
    return of_class | getattr(part, "__dict__", {})


def _call(name: str, parameters: Mapping[str, Any]) -> str:
    texts = {key: _text(value) for key, value in parameters.items() if not key.startswith("_")}
    shown = {key: text for key, text in texts.items() if text is not None}
    return as_call(name, **shown) if shown else name


def _text(value: Any) -> str | None:
    """A parameter as a literal. None for data and other things that only the digest of the code covers."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_small = value.size <= _MOST_ENTRIES and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return repr(value.tolist()) if is_small else None
    if isinstance(value, SelfContained):
        return describe(value)
    return repr(value) if isinstance(value, bool | int | float | str | None) else None
