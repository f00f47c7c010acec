"""Descriptions of solvers and problems that are the same from one process to the next."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

import jax
import numpy as np

from cgjax import line_search, problems, rules
from cgjax._base import vectors
from cgjax._base.pytree import is_self_contained
from cgjax._base.version import __version__
from cgjax._core.configure import configure, laid_out
from cgjax._sets import feasible_set
from cgjax._sets.bounds import in_full
from cgjax._tracing.staging import Staged
from cgjax.bench._results.describe import describe
from cgjax.bench._solvers import OF_OTHER_KINDS, External, Solver
from cgjax.problems._problem import Problem, measured


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, bytes) else str(part).encode())
    # The letter keeps a spreadsheet from reading it as a number.
    return "h" + hashed.hexdigest()[:15]


def _code(function: Callable[..., Any], x0: Any) -> str:
    """A digest of what a function computes, so that editing its formula or its data is noticed."""
    try:
        traced = jax.make_jaxpr(lambda x: function(x))(vectors.as_inexact(x0, "x0"))
        constants = [np.asarray(constant).tobytes() for constant in traced.consts]
    except Exception as error:  # The run itself will report it.
        return type(error).__name__
    return digest(_without_addresses(traced), *constants)


def _users_code(options: dict[str, Any], x0: Any) -> str:
    """A digest of the users' functions among a solver's options, and of nothing in cgjax's loop."""
    try:
        x = vectors.as_inexact(x0, "x0")
        checked = configure(x, vectors.real_dtype(x), **{k: v for k, v in options.items() if k not in OF_OTHER_KINDS})
    except Exception as error:  # The run itself will report it.
        return type(error).__name__
    parts = checked.rule, checked.search, checked.metric.preconditioner, checked.stop, checked.converged
    return _staged_code(parts)


def _staged_code(parts: Any) -> str:
    staged = jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Staged))
    texts = [_without_addresses(part.program.jaxpr) for part in staged if isinstance(part, Staged)]
    return digest(*texts, *map(_content, jax.tree.leaves(parts)))


def _without_addresses(jaxpr: Any) -> str:
    return re.sub(r"0x[0-9a-f]+", "", str(jaxpr))


def _content(leaf: Any) -> bytes:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes()


def settings_of(solver: Solver | External, example: Problem) -> str:
    """The solver's options as JSON. Users' parts appear by name and parameters, beside a digest of their code."""
    described, has_users_code = {}, False
    for name, value in sorted(solver.options.items()):
        if name == "rule" and is_self_contained(rules.get(value)):
            value = value.lower() if isinstance(value, str) else repr(rules.get(value))
        elif name == "line_search" and is_self_contained(line_search.get(value)):
            value = repr(line_search.get(value))
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            value = value.item()
        elif not isinstance(value, bool | int | float | str | None):
            value, has_users_code = describe(value), True
        described[name] = value
    if has_users_code:
        described["code"] = _users_code(solver.options, example.x0)
    return json.dumps(described, ensure_ascii=False)


def _on_manifold(problem: Problem) -> str:
    """A digest of the manifolds' kinds, and of the users' functions among them."""
    try:
        x, layout = laid_out(problem.x0, None, problem.manifold)
        factors = getattr(feasible_set(None, None, problem.manifold, x, layout), "factors", [])
    except Exception as error:  # The run itself will report it.
        return type(error).__name__
    # Stored files know `UserDefined` as "Own".
    kinds = [f"{factor.name} {type(factor.manifold).__name__.replace('UserDefined', 'Own')}" for factor in factors]
    return digest(*kinds, _staged_code(factors))


def suite_digest(suite: Sequence[Problem]) -> str:
    codes: dict[int, str] = {}
    parts: list[Any] = []
    for problem in sorted(suite, key=lambda problem: problem.name):
        built_in = any(problem.fun is getattr(problems, name) for name in problems.__all__)
        if id(problem.fun) not in codes:
            codes[id(problem.fun)] = problem.fun.__name__ if built_in else _code(problem.fun, problem.x0)
        starts = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(problem.x0)]
        parts += [problem.name, codes[id(problem.fun)], *starts]
        if problem.bounds is not None:
            parts += map(_content, jax.tree.leaves(in_full(problem.bounds, vectors.as_inexact(problem.x0, "x0"))))
        if problem.equation:
            parts += ["equation", problem.project and _code(problem.project, problem.x0)]
        if problem.is_constrained:
            parts += ["constrained", *(fun and _code(fun, problem.x0) for fun in (problem.eq, problem.ineq))]
        if problem.manifold is not None:
            parts += ["manifold", _on_manifold(problem)]
        # A measure need not be traceable, so its value at the start stands for its formula.
        at_start = measured(problem, vectors.as_inexact(problem.x0, "x0")) if problem.measures else {}
        parts += [f"{name} {value:.6g}" for name, value in sorted(at_start.items())]
    return digest(*parts)


def versions() -> str:
    found = [f"{package} {metadata.version(package)}" for package in ("jax", "jaxlib", "numpy")]
    return f"cgjax {__version__}, {', '.join(found)}, {jax.default_backend()}"
