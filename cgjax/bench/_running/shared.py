"""One compiled program for many solvers: the rule, the search and their numbers are chosen at run time."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cgjax import line_search, rules
from cgjax._base.protocols import asks_for_restart
from cgjax._base.pytree import split_data
from cgjax.bench._running import kinds
from cgjax.bench._solvers import OF_OTHER_KINDS, Solver
from cgjax.problems import Problem

# The options that a program takes as inputs, with their defaults.
_NUMBERS = {"gtol": None, "gtol_rel": 0.0, "max_steps": 10_000.0, "safeguard": True, "max_move": math.inf}
_FIXED_NUMBERS = ("norm", *OF_OTHER_KINDS)
# A placeholder for a parameter, so that parts compare equal whatever their numbers.
_ANY_NUMBER = object()


def program_key(solver: Solver) -> Hashable:
    """Solvers with equal keys can share a program."""
    options = solver.options
    # With nothing named, `solve` chooses the method, and may learn a metric.
    unnamed = all(options.get(name) is None for name in ("rule", "line_search", "memory"))
    interpolates = getattr(line_search.get(options.get("line_search")), "interpolate", False)
    if unnamed or interpolates or options.get("memory") or options.get("preconditioner") is not None:
        return id(solver)
    tests = id(options.get("stop")), id(options.get("converged"))
    return *(options.get(name) for name in _FIXED_NUMBERS), *tests, options.get("gtol") is None


def _by_formula(parts: Sequence[Any]) -> tuple[list[Callable[..., Any]], list[Any]]:
    """A builder for each distinct formula among some rules or searches, and the choice that selects each part.

    Parts that differ only in their numbers have one formula. A choice is its index, and numbers for every formula.
    """
    numbers, builders = zip(*map(split_data, parts), strict=True)
    formulas = [
        (jax.tree.flatten(build([_ANY_NUMBER] * len(data))), list(map(jnp.shape, data)))
        for data, build in zip(numbers, builders, strict=True)
    ]
    first_alike = [formulas.index(formula) for formula in formulas]
    distinct = sorted(set(first_alike))
    choices = [
        (distinct.index(first), [_cast_like(data if i == first else numbers[i], numbers[i]) for i in distinct])
        for data, first in zip(numbers, first_alike, strict=True)
    ]
    return [builders[i] for i in distinct], choices


def _cast_like(numbers: list[Any], model: list[Any]) -> list[Any]:
    pairs = zip(numbers, model, strict=True)
    return [float(new) if isinstance(old, float) else jnp.asarray(new, jnp.result_type(old)) for new, old in pairs]


class _Switch:
    def __init__(self, builders: list[Callable[..., Any]], index: Any, numbers: list[Any]) -> None:
        self.index = index
        self.parts = [build(data) for build, data in zip(builders, numbers, strict=True)]

    def init(self, first: Any) -> Any:
        return [part.init(first) for part in self.parts]

    def _call(self, answer: Callable[[Any, Any], tuple[Any, Any]], states: list[Any]) -> tuple[Any, Any]:
        def branch(position: int) -> Any:
            result, state = answer(self.parts[position], states[position])
            state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, states[position])
            return result, [*states[:position], state, *states[position + 1 :]]

        return lax.switch(self.index, [partial(branch, position) for position in range(len(self.parts))])


class _AnyRule(_Switch):
    def update(self, info: rules.Info, states: list[Any]) -> tuple[rules.Direction, Any]:
        pairs = zip(self.parts, states, strict=True)
        three_term = any(rule.update(info, state)[0].extra is not None for rule, state in pairs)

        def answer(rule: Any, state: Any) -> tuple[rules.Direction, Any]:
            direction, state = rule.update(info, state)
            (beta, theta, extra, _), restart = direction, asks_for_restart(direction)
            extra = jax.tree.map(jnp.zeros_like, info.g) if three_term and extra is None else extra
            beta, theta = (jnp.asarray(number, info.gg.dtype) for number in (beta, theta))
            return rules.Direction(beta, theta, extra, restart), state

        return self._call(answer, states)


class _AnySearch(_Switch):
    def start(self, line: line_search.Line, states: list[Any]) -> tuple[Any, Any]:
        def answer(search: Any, state: Any) -> tuple[Any, Any]:
            step, state = search.start(line, state)
            return jnp.asarray(step, line.slope.dtype), state

        return self._call(answer, states)

    def update(self, line: line_search.Line, trial: line_search.Trial, states: list[Any]) -> tuple[Any, Any, Any]:
        def answer(search: Any, state: Any) -> tuple[Any, Any]:
            verdict, step, state = search.update(line, trial, state)
            return (jnp.asarray(verdict, jnp.int32), jnp.asarray(step, line.slope.dtype)), state

        (verdict, step), states = self._call(answer, states)
        return verdict, step, states


def compile_shared(solvers: Sequence[Solver], problem: Problem, *examples: Any) -> dict[Solver, Callable[..., Any]]:
    """Each solver's `program(x0, bounds, max_evals)`, from one compilation for arguments like `examples`."""
    rule_builders, rule_choices = _by_formula([rules.get(s.options.get("rule")) for s in solvers])
    search_builders, search_choices = _by_formula([line_search.get(s.options.get("line_search")) for s in solvers])
    fixed = {key: value for key, value in solvers[0].options.items() if key in (*_FIXED_NUMBERS, "stop", "converged")}
    capped = any(solver.options.get("max_move") is not None for solver in solvers)

    def numbers(solver: Solver) -> dict[str, Any]:
        given = {name: value for name, value in solver.options.items() if name in _NUMBERS and value is not None}
        values = _NUMBERS | {name: value if name == "safeguard" else float(value) for name, value in given.items()}
        return values if capped else values | {"max_move": None}

    def program(choice: Any, x0: Any, bounds: Any, max_evals: Any) -> Any:
        rule, search, options = choice
        parts = {"rule": _AnyRule(rule_builders, *rule), "line_search": _AnySearch(search_builders, *search)}
        return kinds.solve(problem, x0, bounds, parts | options | fixed | {"max_evals": max_evals})

    choices = list(zip(rule_choices, search_choices, map(numbers, solvers), strict=True))
    compiled = jax.jit(program).lower(choices[0], *examples).compile()
    return {solver: partial(compiled, choice) for solver, choice in zip(solvers, choices, strict=True)}
