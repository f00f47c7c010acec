"""One compiled program for many solvers: the rule, the search and their numbers are chosen at run time."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cgjax import line_search, rules
from cgjax._base.protocols import asks_for_restart
from cgjax._base.pytree import split_data
from cgjax.bench._solvers import OF_OTHER_KINDS, Solver

_NUMBERS: dict[str, Any] = {
    "gtol": None,
    "gtol_rel": 0.0,
    "max_steps": 10_000.0,
    "safeguard": True,
    "max_move": math.inf,
}
_FIXED_NUMBERS = ("norm", *OF_OTHER_KINDS)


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


class _Kinds:
    """The distinct kinds among some rules or searches. Those that differ only in their numbers are one kind."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.kinds: list[Any] = []
        self.builders: list[Callable[..., Any]] = []
        self.examples: list[Any] = []
        self.parts: list[tuple[int, Any]] = []
        for part in parts:
            numbers, build = split_data(part)
            kind = jax.tree.flatten(build([_AnyNumber()] * len(numbers))), [jnp.shape(number) for number in numbers]
            if kind not in self.kinds:
                self.kinds.append(kind)
                self.builders.append(build)
                self.examples.append(numbers)
            self.parts.append((self.kinds.index(kind), numbers))

    def selector(self, position: int) -> tuple[int, list[Any]]:
        """The arguments that select one part."""
        index, numbers = self.parts[position]
        return index, [_cast_like(numbers if i == index else old, old) for i, old in enumerate(self.examples)]

    def build(self, numbers: list[Any]) -> list[Any]:
        return [build(data) for build, data in zip(self.builders, numbers, strict=True)]


class _AnyNumber:
    """A placeholder for a parameter, so that parts compare equal whatever their numbers."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AnyNumber)


def _cast_like(numbers: list[Any], model: list[Any]) -> list[Any]:
    pairs = zip(numbers, model, strict=True)
    return [float(new) if isinstance(old, float) else jnp.asarray(new, jnp.result_type(old)) for new, old in pairs]


class _Switch:
    def __init__(self, index: Any, parts: list[Any]) -> None:
        self.index, self.parts = index, parts

    def init(self, first: Any) -> Any:
        return [part.init(first) for part in self.parts]

    def _call(self, answer: Callable[[Any, Any], tuple[Any, Any]], states: list[Any]) -> tuple[Any, Any]:
        def branch(position: int) -> Any:
            result, state = answer(self.parts[position], states[position])
            state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, states[position])
            return result, [*states[:position], state, *states[position + 1 :]]

        return lax.switch(self.index, [lambda i=i: branch(i) for i in range(len(self.parts))])  # type: ignore[misc]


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


def shared_program(solvers: Sequence[Solver], solve: Callable[..., Any]) -> tuple[Callable[..., Any], list[Any]]:
    """`program(x0, bounds, max_evals, choice)`, and each solver's choice. It calls `solve(x0, bounds, options)`."""
    rule_kinds = _Kinds([rules.get(solver.options.get("rule")) for solver in solvers])
    search_kinds = _Kinds([line_search.get(solver.options.get("line_search")) for solver in solvers])
    fixed = {
        name: value for name, value in solvers[0].options.items() if name in (*_FIXED_NUMBERS, "stop", "converged")
    }
    capped = any(solver.options.get("max_move") is not None for solver in solvers)

    def numbers(solver: Solver) -> dict[str, Any]:
        given = {name: value for name, value in solver.options.items() if name in _NUMBERS and value is not None}
        values = _NUMBERS | {name: value if name == "safeguard" else float(value) for name, value in given.items()}
        return values if capped else values | {"max_move": None}

    def program(x0: Any, bounds: Any, max_evals: Any, choice: Any) -> Any:
        (rule, rule_numbers), (search, search_numbers), options = choice
        any_rule = _AnyRule(rule, rule_kinds.build(rule_numbers))
        any_search = _AnySearch(search, search_kinds.build(search_numbers))
        parts: dict[str, Any] = {"rule": any_rule, "line_search": any_search}
        return solve(x0, bounds, parts | options | fixed | {"max_evals": max_evals})

    choices = [(rule_kinds.selector(i), search_kinds.selector(i), numbers(solver)) for i, solver in enumerate(solvers)]
    return program, choices
