"""Running solvers on problems that share an objective, and reading off one row a run."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from cgjax._base import vectors
from cgjax._base.status import Status
from cgjax._drivers import costs
from cgjax._drivers.threads import cores
from cgjax._sets.bounds import in_full
from cgjax.bench._running import kinds
from cgjax.bench._running.shared import compile_shared, program_key
from cgjax.bench._solvers import External, Solver
from cgjax.problems._problem import Problem, measured

Row = dict[str, Any]
# x0 and its bounds.
Start = tuple[Any, Any]
Timing = bool | Literal["shared"]
_MOST_EVALS = 2**30
_MOST_COMPILERS = 8
# Setting up a call costs about as much as stepping through this many evaluations.
_CALL_OVERHEAD = 30
# The part of the budget for stepping that the first runs may take beyond their share.
_HEAD_START = 0.15


def _start(problem: Problem) -> Start:
    x0 = vectors.as_inexact(problem.x0, "x0")
    return x0, None if problem.bounds is None else in_full(problem.bounds, x0)


def _most_evals(solver: Solver) -> int:
    most = solver.options.get("max_evals")
    return _MOST_EVALS if most is None else int(min(most, _MOST_EVALS))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    answer = jax.block_until_ready(call())
    return answer, time.perf_counter() - began


def _best_time(call: Callable[[], Any], seconds: float) -> float:
    """The least of `seconds` and of as many more timings as fit in a fiftieth of a second, up to ten."""
    return min([seconds, *(_timed(call)[1] for _ in range(min(10, int(0.02 / seconds))))])


def _compile(lowered: Any, tracing_time: float) -> tuple[Any, float]:
    compiled, seconds = _timed(lowered.compile)
    return compiled, tracing_time + seconds


class Runner:
    """Compiled code for one objective and one shape of start."""

    def __init__(
        self,
        family: Sequence[Problem],
        solvers: Sequence[Solver | External],
        timed: Timing,
        time_limit: float,
        reads_slopes: Callable[[Solver], bool],
    ) -> None:
        self.family, self.example, self.solvers = family, family[0], solvers
        self.timed, self.time_limit, self.reads_slopes = timed, time_limit, reads_slopes
        self.shares = not timed or timed == "shared"
        # Each solver's program and the time that it took to compile, or None if it could not share one.
        self.programs: dict[Any, Any] = {}
        self.compilations = 0

    def row(self, solver: Solver | External, problem: Problem) -> Row:
        try:
            if isinstance(solver, External):
                row = self._run_external(solver, problem)
            else:
                row = self._run_solver(solver, problem)
            return row | measured(problem, row["x"]) if problem.measures else row
        except Exception as error:  # One broken solver must not cost the others their results.
            text = " ".join(f"{type(error).__name__}: {error}".split())
            return {"status": "ERROR", "success": False, "error": text[:300]}

    def compile_ahead(self, solvers: Iterable[Solver | External]) -> None:
        """Compile the timed solvers side by side. All are done on return, so that none disturbs a timing."""
        pool, pending = ThreadPoolExecutor(min(cores(), _MOST_COMPILERS)), {}
        try:
            for solver in (s for s in solvers if not self.shares and isinstance(s, Solver)):
                # It is traced on this thread, whose JAX settings count.
                with contextlib.suppress(Exception):  # `row` meets the same error, and records it.
                    pending[solver] = pool.submit(_compile, *self._trace(solver, _start(self.example)))
            self.programs |= {solver: job.result() for solver, job in pending.items() if job.exception() is None}
        finally:
            pool.shutdown(cancel_futures=True)

    def _trace(self, solver: Solver, start: Start) -> tuple[Any, float]:
        def program(x0: Any, bounds: Any, max_evals: Any) -> Any:
            return kinds.solve(self.example, x0, bounds, solver.options | {"max_evals": max_evals})

        self.compilations += 1
        return _timed(lambda: jax.jit(program).lower(*start, np.int32(1)))

    def _program(self, solver: Solver, start: Start) -> tuple[Callable[..., Any], float | None]:
        if self.shares and solver not in self.programs:
            group = [s for s in self.solvers if isinstance(s, Solver) and program_key(s) == program_key(solver)]
            # If sharing fails, each is compiled separately, so that only the faulty one gets the error.
            self.programs |= dict.fromkeys(group)
            if len(group) > 1:
                self.compilations += 1
                with contextlib.suppress(Exception):
                    shared = compile_shared(group, self.example, *start, np.int32(1))
                    self.programs |= {member: (program, None) for member, program in shared.items()}
        if self.programs.get(solver) is None:
            self.programs[solver] = _compile(*self._trace(solver, start))
        return self.programs[solver]

    @cached_property
    def _stepped(self) -> dict[tuple[Solver, Problem], Any]:
        """The result of every untimed run, if stepping them all costs less than one compilation. Otherwise none.

        They are all stepped or all compiled, so that solvers which take the same steps also round alike. Runs that are
        done already count too, so that resuming changes none.
        """
        if self.timed or self.example.equation:
            return {}
        self.compilations += 1
        runs = [(solver, problem) for problem in self.family for solver in self.solvers if isinstance(solver, Solver)]
        budget, spent, results = costs.evaluations(self.example.n), _CALL_OVERHEAD * len(runs), {}
        for count, (solver, problem) in enumerate(runs, start=1):
            left = int(budget * min(1, _HEAD_START + count / len(runs))) - spent
            if left < _CALL_OVERHEAD:
                return {}
            limits = {"max_evals": min(left, _most_evals(solver)), "time_limit": self.time_limit, "jit": False}
            try:
                result = kinds.solve(self.example, *_start(problem), solver.options | limits)
            except Exception:  # They are then compiled, so that only the faulty solver gets the error.
                return {}
            if result.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            # A run that is cut short may keep one evaluation back. A time limit is fair only to compiled code.
            if result.num_evals >= left - 1 or result.status == Status.TIME_LIMIT:
                return {}
            results[solver, problem] = result
            spent += int(result.num_evals)
        return results

    def _run_solver(self, solver: Solver, problem: Problem) -> Row:
        if (result := self._stepped.get((solver, problem))) is not None:
            return self._row(solver, result, Status(int(result.status)))
        start, most = _start(problem), _most_evals(solver)
        program, compile_time = self._program(solver, start)
        # Compiled code cannot watch a clock, so a short run finds how many evaluations fit in the time limit.
        budget = min(3, most)
        while True:
            call = partial(program, *start, np.int32(budget))
            result, seconds = _timed(call)
            cut_short = int(result.status) == Status.MAX_EVALS and budget < most
            if not cut_short or seconds >= 0.8 * self.time_limit:
                break
            budget = int(min(most, math.ceil(budget * min(self.time_limit / seconds, 1e9))))
        row = self._row(solver, result, Status.TIME_LIMIT if cut_short else Status(int(result.status)))
        return row | {"time": _best_time(call, seconds), "compile_time": compile_time} if self.timed else row

    def _row(self, solver: Solver, result: Any, status: Status) -> Row:
        if self.example.equation:
            row = {"gradient_evaluations": 0, "grad_norm": float(result.residual_norm)}
        else:
            gradients = int(result.num_evals if self.reads_slopes(solver) else result.num_steps + 1)
            row = {"gradient_evaluations": gradients, "uphill": int(result.num_uphill)}
            row |= {"value": float(result.value), "grad_norm": float(result.grad_norm)}
        return row | {
            "x": result.x,
            "status": status.name,
            "success": status == Status.SUCCESS,
            "iterations": int(result.num_steps),
            "evaluations": int(result.num_evals),
            "restarts": int(result.num_restarts),
        }

    @cached_property
    def _evaluate(self) -> Any:
        """`(x, bounds) -> (x, value, residual or projected gradient)`. An equation has no value."""

        def evaluate(x: Any, bounds: Any) -> Any:
            if self.example.equation:
                x = self.example.project(x) if self.example.project else x
                return x, None, self.example.fun(x)
            value, grad = jax.value_and_grad(self.example.fun)(x)
            if bounds is not None:  # x − clip(x − g), in a form that a large x cannot round to zero.
                grad = jax.tree.map(lambda x, g, low, high: jnp.clip(g, x - high, x - low), x, grad, *bounds)
            return x, value, grad

        return jax.jit(evaluate)

    def _run_external(self, solver: External, problem: Problem) -> Row:
        x0, bounds = _start(problem)
        given = (x0,) if bounds is None else (x0, bounds)
        cold = solver not in self.programs
        if cold:
            self.compilations += 1
            self.programs[solver] = solver.prepare(self.example.fun), None
        run, compile_time = self.programs[solver]
        answer, seconds = _timed(lambda: run(*given))
        if cold and self.timed:
            first, seconds = seconds, _timed(lambda: run(*given))[1]
            compile_time = max(first - seconds, 0.0)
            self.programs[solver] = run, compile_time
        x, value, grad = self._evaluate(answer["x"], bounds)
        order = solver._equation_norm if self.example.equation else solver.options["norm"]
        norm = float(np.linalg.norm(vectors.flatten(grad), order))
        finite = bool(np.isfinite(vectors.flatten((x, value))).all())
        status = str(answer.get("status", "FAILED"))
        if finite and norm <= solver.options["gtol"]:
            status = "SUCCESS"
        elif status == "SUCCESS":
            status = "FALSE_SUCCESS"
        # The time of a first, untimed run includes its compilation, so the limit does not apply to it.
        if seconds > self.time_limit and (self.timed or not cold):
            status = "TIME_LIMIT"
        counted = ("iterations", "evaluations", "gradient_evaluations")
        return {name: int(answer[name]) for name in counted if answer.get(name) is not None} | {
            "status": status,
            "success": status == "SUCCESS",
            "x": x,
            "value": None if value is None else float(value),
            "grad_norm": norm,
            "time": _best_time(lambda: run(*given), seconds) if self.timed else None,
            "compile_time": compile_time,
        }
