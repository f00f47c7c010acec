"""CUTEst's problems, from the optional package sif2jax."""

import importlib.util
import re
import sys
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.problems._problem import Problem
from cgjax.problems._suite import chosen

_PARENTS = "sif2jax", "sif2jax.cutest", "sif2jax.cutest._constrained_minimisation"


@contextmanager
def _empty_parents() -> Iterator[None]:
    """Importing sif2jax whole builds every constrained problem too, which takes minutes. Empty parents skip that."""
    if "sif2jax" in sys.modules:
        yield
        return
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise ImportError('CUTEst needs the package sif2jax. In a clone of cgjax, run: pip install ".[cutest]"')
    root = spec.submodule_search_locations[0]
    for name in _PARENTS:
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(Path(root, *name.split(".")[1:]))]
    try:
        # Some problems take their base class from the top of the package.
        bases = vars(import_module("sif2jax._problem"))
        vars(sys.modules["sif2jax"]).update({name: base for name, base in bases.items() if name.startswith("Abstract")})
        yield
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "sif2jax"]:
            del sys.modules[name]


@cache
def _catalogue(bounded: bool) -> dict[str, Any]:
    with _empty_parents():
        if bounded:
            problems = [
                *import_module("sif2jax.cutest._bounded_minimisation").bounded_minimisation_problems,
                *import_module("sif2jax.cutest._quadratic_problems").bounded_quadratic_problems,
            ]
        else:
            problems = import_module("sif2jax.cutest._unconstrained_minimisation").unconstrained_minimisation_problems
        return {p.name: p for p in sorted(problems, key=lambda p: p.name)}


def _problem(p: Any, x0: Any, bounds: Any, **fields: Any) -> Problem:
    x0, bounds = jax.tree.map(lambda array: np.asarray(array, float), (x0, bounds))
    return Problem(p.name, lambda x: p.objective(jnp.asarray(x), p.args), x0, bounds=bounds, **fields)


def cutest(*, names: Iterable[str] | None = None, max_size: int = 10_000, bounded: bool = False) -> list[Problem]:
    """sif2jax's CUTEst problems that have a vector start: by default, 192 unconstrained ones.

    It needs the `cutest` extra.

    Args:
        names: Those wanted, whatever their size. None is all.
        max_size: The greatest n.
        bounded: Give instead the problems whose only constraints are `bounds`: 103 by default. Some start outside them.
    """
    with jax.enable_x64(True):
        wanted = chosen("bounded problem" if bounded else "problem", _catalogue(bounded), names)
        starts = [(p, p.y0) for p in wanted.values()]
        return [
            _problem(p, x0, p.bounds if bounded else None)
            for p, x0 in starts
            if getattr(x0, "ndim", None) == 1 and (x0.size <= max_size or names is not None)
        ]


@cache
def _hock_schittkowski() -> dict[str, Any]:
    """Those that sif2jax lists, each from its own module. The list is read as text, since it builds them all."""
    with _empty_parents():
        listing = Path(sys.modules[_PARENTS[-1]].__path__[0], "__init__.py").read_text("utf-8")
        numbers = sorted(map(int, re.findall(r"^ +HS(\d+)\(\),", listing, re.MULTILINE)))
        problems = [getattr(import_module(f"{_PARENTS[-1]}.hs{k}"), f"HS{k}")() for k in numbers]
    return {p.name: p for p in problems if p.expected_objective_value is not None}


def _constrained(p: Any) -> Problem:
    has_eq, has_ineq = (part is not None for part in jax.eval_shape(p.constraint, p.y0))
    eq = (lambda x: p.constraint(jnp.asarray(x))[0]) if has_eq else None
    ineq = (lambda x: p.constraint(jnp.asarray(x))[1]) if has_ineq else None
    return _problem(p, p.y0, p.bounds, minimum=float(p.expected_objective_value), eq=eq, ineq=ineq)


def hock_schittkowski(*, names: Iterable[str] | None = None) -> list[Problem]:
    """The 90 problems of Hock and Schittkowski (1981) that sif2jax has with general constraints and a least value.

    It needs the `cutest` extra.

    Args:
        names: Those wanted, such as "HS71". None is all.
    """
    with jax.enable_x64(True):
        return [_constrained(p) for p in chosen("problem", _hock_schittkowski(), names).values()]
