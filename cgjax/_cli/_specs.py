"""Rules and searches named on the command line, such as `dl(t=0.5)`. The text is parsed, and never run."""

import ast
import functools
import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

import cgjax
from cgjax import line_search, rules
from cgjax._base import checks
from cgjax._cli import _loading

_MOST_CHARACTERS = 500
_CALL = re.compile(r"\s*(?P<name>.*?\.py:\w+|[\w+* -]+?)\s*(?P<arguments>\(.*)", re.DOTALL | re.IGNORECASE)
_RULES = {
    name: getattr(rules, name.replace("+", "_plus").replace("*", "_star").replace("-", "_")) for name in rules.names()
}
_COMBINATORS = {part.__name__: part for part in (rules.clip, rules.restart, rules.switch)}
_RESTART_TESTS = {test.__name__: test for test in (rules.dai_kou, rules.every, rules.powell)}
_SEARCHES = {name: getattr(line_search, name) for name in (*line_search.names(), "metric_wolfe", "accelerated")}


@dataclass
class Call:
    """A factory and its arguments, each a literal or another call."""

    target: Any
    args: list[Any]
    keywords: dict[str, Any]
    file: str | None = None  # Where a user's factory is defined.
    varied: list[str] = field(default_factory=list)  # The parameters that `--vary` sets.

    def calls(self) -> Iterator["Call"]:
        yield self
        for argument in (*self.args, *self.keywords.values()):
            if isinstance(argument, Call):
                yield from argument.calls()

    def parameters(self) -> set[str]:
        if not (inspect.isfunction(self.target) or inspect.isclass(self.target)):
            return set()
        return {*inspect.signature(self.target).parameters, *self.keywords}

    def build(self, values: Mapping[str, Any]) -> Any:
        """The rule or search, with `values` for its varied parameters."""

        def built(argument: Any) -> Any:
            return argument.build(values) if isinstance(argument, Call) else argument

        args, keywords = list(map(built, self.args)), {key: built(value) for key, value in self.keywords.items()}
        if changed := {name: value for name, value in values.items() if name in self.varied}:
            by_position = list(inspect.signature(self.target).parameters)[: len(args)]
            args = [changed.get(name, value) for name, value in zip(by_position, args, strict=True)]
            keywords |= {name: value for name, value in changed.items() if name not in by_position}
        if self.file is None:
            return self.target(*args, **keywords)
        with _loading.locating_errors(self.file):
            return _call_users_part(self.target, args, keywords)


def _call_users_part(found: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
    if not args and not keywords:
        return found() if _loading.is_factory(found) else found
    if not (inspect.isfunction(found) or inspect.isclass(found)):
        raise TypeError("only a function or a class can take parameters.")
    signature = inspect.signature(found)
    bound = signature.bind_partial(**keywords).arguments
    required = [name for name, p in signature.parameters.items() if name not in bound and p.default is p.empty]
    # A plain rule still needs its three vectors, so its parameters are bound and it is not called.
    is_plain = inspect.isfunction(found) and not args and len(required) == 3
    return functools.partial(found, **keywords) if is_plain else found(*args, **keywords)


def _split(spec: str) -> tuple[str, str]:
    """The name, and the arguments with their brackets."""
    match = _CALL.fullmatch(spec)
    if not match or (_loading.is_file(spec) and not _loading.is_file(match["name"]) and not spec.endswith(")")):
        return spec, ""
    return match["name"], match["arguments"]


def short_name(spec: str) -> str:
    """What results call it: all of `spec` but its file."""
    name, arguments = _split(spec)
    return " ".join((name.rpartition(":")[2] + arguments).split())


def _factory(option: str, name: str) -> Any:
    if option == "line_search":
        return checks.look_up("`line_search`", name, _SEARCHES)
    spelled = name.lower().replace("_plus", "+").replace("_star", "*")
    return checks.look_up("`rule`", spelled if spelled in _RULES else name, _RULES | _COMBINATORS | _RESTART_TESTS)


def _argument(node: ast.expr, spec: str) -> Any:
    callee = node.func if isinstance(node, ast.Call) else node
    if isinstance(callee, ast.Name) and callee.id in ("inf", "nan") and callee is node:
        return float(callee.id)
    try:
        if isinstance(callee, ast.Name):
            return _call(_SEARCHES.get(callee.id.lower()) or _factory("rule", callee.id), node, spec)
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(
            f"In {spec!r}, {ast.unparse(node)!r} is neither a literal, such as 0.5 or True, nor a built-in rule, "
            "search or restart test. Nothing else is run from the command line; put it in a file, and pass "
            "FILE.py:NAME."
        ) from None


def _call(target: Any, node: ast.expr, spec: str, file: str | None = None) -> Call:
    args, keywords = (node.args, node.keywords) if isinstance(node, ast.Call) else ([], [])
    names = [keyword.arg for keyword in keywords]
    if None in names or len(set(names)) < len(names):
        raise ValueError(f"In {spec!r}, give each parameter once, as NAME=VALUE.")
    given = {str(keyword.arg): _argument(keyword.value, spec) for keyword in keywords}
    return Call(target, [_argument(arg, spec) for arg in args], given, file)


def parse(option: str, spec: str) -> Call:
    """What `spec` asks for as a `rule` or a `line_search`."""
    if len(spec) > _MOST_CHARACTERS:
        raise ValueError(f"A rule or search can have {_MOST_CHARACTERS} characters. Put a longer one in a file.")
    name, arguments = _split(spec)
    try:
        node = ast.parse(f"call{arguments or '()'}", mode="eval").body
    except SyntaxError:
        node = None
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        raise ValueError(f"{spec!r} cannot be read. Write parameters as in 'dl(t=0.5)', with the quotes.")
    if _loading.is_file(name):
        return _call(_loading.defined(name), node, spec, name)
    if (factory := _factory(option, name)) in _RESTART_TESTS.values():
        raise ValueError(f"{name} is a restart test. Give it a rule, as in 'restart(hs, {name})'.")
    return _call(factory, node, spec)


def part(option: str, spec: str) -> Any:
    """A `rule` or a `line_search`, tried once so that a broken one is refused before any work."""
    call = parse(option, spec)
    with jax.enable_x64(True):
        found = call.build({})
        if call.file is not None or len(list(call.calls())) > 1:
            with _loading.locating_errors(call.file or spec):
                jax.eval_shape(lambda x: cgjax.solve(cgjax.problems.rosenbrock, x, **{option: found}), jnp.ones(4))
    # A bare name is saved as it was typed, which is how earlier results have it.
    return spec if option == "rule" and call.file is None and not _split(spec)[1] else found


def ranges(specs: list[str]) -> dict[str, Any]:
    """The ranges for `bench.tune`, from texts such as `t=0.01:10` and `t=0,0.5,1`."""
    found: dict[str, Any] = {}
    for spec in specs:
        name, _, text = (piece.strip() for piece in spec.partition("="))
        try:
            found[name] = tuple(map(float, text.split(":"))) if ":" in text else list(map(float, text.split(",")))
        except ValueError:
            raise ValueError(f"--vary takes NAME=LOW:HIGH or NAME=A,B,C, with numbers, not {spec!r}.") from None
    if len(found) < len(specs):
        raise ValueError("--vary names a parameter twice.")
    return found


def maker(parts: Mapping[str, Call], names: list[str]) -> Any:
    """`make` for `bench.tune`: the `parts` as they were written, but for the parameters that it is given."""
    calls = [call for whole in parts.values() for call in whole.calls()]
    for name in names:
        fitting = [call for call in calls if name in call.keywords] or [c for c in calls if name in c.parameters()]
        if len(fitting) > 1:
            raise ValueError(
                f"Several parts take `{name}`. Write `{name}=` with its baseline in the one to vary, only."
            )
        if not fitting:
            known = sorted({known for call in calls for known in call.parameters()})
            raise ValueError(
                f"The rule and the search have no parameter `{name}`. They have: {', '.join(known) or 'none'}."
            )
        fitting[0].varied.append(name)
    return lambda **values: {option: call.build(values) for option, call in parts.items()}
