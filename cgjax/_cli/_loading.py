"""Users' Python files, and the suites named on the command line."""

import contextlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from cgjax import problems
from cgjax._base import checks
from cgjax._tracing.staging import Hint

SUITES: dict[str, Callable[[], list[problems.Problem]]] = {
    "table1": problems.table1,
    "mgh": problems.mgh,
    "andrei": problems.andrei,
    "cutest": problems.cutest,
    "cutest-bounded": partial(problems.cutest, bounded=True),
    "hock-schittkowski": problems.hock_schittkowski,
    "monotone": problems.monotone,
    "monotone-stiff": partial(problems.monotone, stiff=True),
    "restoration": problems.restoration,
    "sparse_recovery": problems.sparse_recovery,
}


def _one_line(error: BaseException, path: Path) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) == path.resolve()]
    line = error.lineno if isinstance(error, SyntaxError) else frames[-1].lineno if frames else None
    text = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
    text = " ".join([text, *(note for note in getattr(error, "__notes__", ()) if isinstance(note, Hint))])
    return f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: {text}"


@cache
def _module(path: Path, modified: int) -> ModuleType:
    """Run a file once. The time at which it was `modified` serves only as part of the cache's key."""
    name = f"_cgjax_user_{len(sys.modules)}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # So that it can import its neighbours.
    # Compiled from source, since cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def is_file(spec: str) -> bool:
    return ":" in spec or spec.lower().endswith(".py")


@contextlib.contextmanager
def locating_errors(spec: str) -> Iterator[None]:
    """Turn whatever a user's code raises into one line, with its place in the file of `FILE.py:NAME`."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise ValueError(_one_line(error, Path(spec.rpartition(":")[0] or spec).expanduser())) from error


def defined(spec: str) -> Any:
    """What `FILE.py:NAME` names."""
    file, _, name = spec.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"Say what to take from the file, as in {(file or spec).rstrip(':')}:beta.")
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    with locating_errors(spec), jax.enable_x64(True):
        names = vars(_module(path.resolve(), path.stat().st_mtime_ns))
    if name in names:
        return names[name]
    offered = [key for key, value in names.items() if key[0] != "_" and not isinstance(value, ModuleType)]
    raise ValueError(f"{path} defines no {name!r}. It defines: {', '.join(offered) or 'nothing'}.")


def from_file(spec: str) -> Any:
    """As `defined`, but a class, or a function that needs no arguments, is called for it."""
    found = defined(spec)
    with locating_errors(spec), jax.enable_x64(True):
        return found() if is_factory(found) else found


def is_factory(found: Any) -> bool:
    if not (inspect.isfunction(found) or inspect.isclass(found)):
        return False
    parameters = inspect.signature(found).parameters.values()
    return all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)


def suite(spec: str, quick: bool, images: list[Path] | None = None) -> Any:
    if images and spec.lower() != "restoration":
        raise ValueError("--image goes with --suite restoration.")
    if quick and spec.lower() != "table1":
        raise ValueError("--quick is a part of Table 1, so it cannot go with another --suite.")
    if images:
        return problems.restoration(images=images)
    if is_file(spec):
        return from_file(spec)
    if quick:
        planar = ("white_holst", "rosenbrock", "six_hump", "beale", "himmelblau", "shallow", "cliff", "zettl")
        large = problems.table1(functions=["diagonal2", "sum_squares"], sizes=[500])
        return problems.table1(functions=planar, sizes=[2]) + large
    return checks.look_up("--suite", spec, SUITES)()
