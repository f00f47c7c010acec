"""`constrained.solve` beside SciPy's SLSQP. Run it on one core, with `taskset -c 0`."""

import argparse
import itertools
from collections import Counter
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jobs import constrained as jobs
from jobs import programs
from timing import geometric_mean, once, race, report

import cgjax
from cgjax.constrained import _kkt, _staging


def _scores(title: str, suite: list[cgjax.problems.Problem], bits: int, seeds: list[int]) -> list[dict]:
    """Seed 0 is the standard start. The others move each entry by about 30% and 0.3."""
    runs: dict[tuple[int, str], list[tuple[str, int]]] = {}
    for job in suite:
        judge = jobs.Judge(job, 1e-5 if bits == 64 else 1e-4)
        for seed in seeds:
            draws = np.random.default_rng(seed).normal(size=(2, job.n))
            x0 = job.x0 + bool(seed) * 0.3 * (job.x0 * draws[0] + draws[1])
            with jax.enable_x64(bits == 64):
                own = cgjax.constrained.solve(job.fun, x0, eq=job.eq, ineq=job.ineq, bounds=job.bounds, jit=False)
            ends = {"cgjax": (own.x, own.success, own.num_evals)}
            if bits == 64:
                peer = judge.slsqp(np.clip(x0, *jobs.box(job)), *jobs.box(job))
                ends["SLSQP"] = peer.x, peer.success, peer.nfev
            for solver, (x, success, evals) in ends.items():
                runs.setdefault((seed, solver), []).append((judge(x) if success else "failed", int(evals)))
        jax.clear_caches()
    rows = []
    for (seed, solver), own in runs.items():
        counts = Counter(word for word, _ in own)
        rows.append({
            "Work": f"{title}, float{bits}" + f", moved ({seed})" * bool(seed), "Solver": solver, "Runs": len(own),
            "True successes": counts["right"] + counts["local"], "At the best known value": counts["right"],
            "False": counts["false"], "Evaluations": geometric_mean(evals for _, evals in own),
            "Missed": ", ".join(job.name for job, (word, _) in zip(suite, own, strict=True) if word[0] == "f"),
        })  # fmt: skip
    return rows


def hock_schittkowski() -> list[dict]:
    return _scores("Hock and Schittkowski", cgjax.problems.hock_schittkowski(), 64, [0, 1, 2, 3])


def jacobian_products() -> list[dict]:
    """On the same problems. They are counted as Python makes them, so the least-squares solves are stepped too."""
    own, counts = _staging._Jacobian, []
    for job in cgjax.problems.hock_schittkowski():
        with (
            mock.patch.object(own, "projected", _kkt.Jacobian.projected),
            mock.patch.object(own, "times", autospec=True, side_effect=own.times) as times,
            mock.patch.object(own, "transposed", autospec=True, side_effect=own.transposed) as transposed,
        ):
            result = cgjax.constrained.solve(job.fun, job.x0, eq=job.eq, ineq=job.ineq, bounds=job.bounds, jit=False)
        by_newton = sum(isinstance(call.args[1], np.ndarray) for call in times.mock_calls + transposed.mock_calls)
        by_scales = (int(result.num_rounds) + 1) * (2 + 2 * min(job.n, _staging._PRODUCTS))
        counts.append((by_newton, by_scales))
        jax.clear_caches()
    by_newton, by_scales = np.transpose(counts)
    total = geometric_mean(by_newton + by_scales)
    return [{"Products with the Jacobian": total, "Of those, for the scales": geometric_mean(by_scales)}]


def random_programs() -> list[dict]:
    rows = []
    for n, count in ((8, 1000), (80, 100)):
        for bits, kind in itertools.product((64, 32), programs.KINDS):
            with jax.enable_x64(bits == 64):
                drawn = (programs.program(kind, seed, bits, n) for seed in range(count))
                words = Counter(programs.judged(own, programs.compiled(own.data), bits) for own in drawn)
            row = {"n": n, "Bits": bits, "Kind": kind}
            row |= {word.capitalize(): words.pop(word, 0) for word in ("right", "no multipliers", "false")}
            rows.append(row | {"Failed": words.total()})
    return rows


def everyday() -> list[dict]:
    """The method was designed on the data of the first seed alone."""
    suites = [jobs.everyday(seed) for seed in range(3)]
    return [
        row for k, suite in enumerate(suites) for bits in (64, 32) for row in _scores(f"Seed {k}", suite, bits, [0])
    ]


def portfolios() -> list[dict]:
    (risk, yields), floors, x0 = (
        jobs.assets(np.random.default_rng(0)),
        np.linspace(0.08, 0.13, 1000),
        np.full(40, 1 / 40),
    )

    @jax.jit
    @jax.vmap
    def own(floor):
        constraints = {"eq": lambda w: w.sum() - 1, "ineq": lambda w: w @ yields - floor, "bounds": (0, 0.15)}
        result = cgjax.constrained.solve(lambda w: w @ risk @ w, x0, **constraints)
        return result.value, result.success

    def peer(floor):
        constraints = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: w @ yields - floor, "jac": lambda _: yields},
        ]
        found = scipy.optimize.minimize(
            lambda w: (w @ risk @ w, 2 * risk @ w), x0, jac=True, method="SLSQP", bounds=scipy.optimize.Bounds(0, 0.15),
            constraints=constraints,
        )  # fmt: skip
        return found.fun, found.success

    calls = {"cgjax": lambda: own(floors), "SLSQP, on NumPy": lambda: np.transpose([peer(floor) for floor in floors])}
    ends, times = {name: call() for name, call in calls.items()}, race(calls, rounds=3)
    least = np.minimum(*(np.where(success, values, np.inf) for values, success in ends.values()))
    return [
        {
            "Solver": name,
            "Successes": int(np.sum(success)),
            "Worst excess, as a part": float(np.max(values / least - 1)),
        }
        | {"s": times[name], "Times SLSQP's speed": times["SLSQP, on NumPy"] / times[name]}
        for name, (values, success) in ends.items()
    ]


def rising_curve() -> list[dict]:
    def solve(y):
        return cgjax.constrained.solve(lambda x: jnp.sum((x - y) ** 2), jnp.zeros_like(y), ineq=jnp.diff)

    rows = []
    for bits, n, is_run in (
        (64, 10**3, True),
        (32, 10**3, True),
        (64, 10**4, True),
        (32, 10**4, True),
        (64, 10**5, False),
    ):
        y = (80 * np.linspace(0, 1, n) ** 2 + 6 * np.random.default_rng(0).normal(size=n)).astype(f"float{bits}")
        with jax.enable_x64(bits == 64):
            compiled = jax.jit(solve).lower(y).compile()
            memory = compiled.memory_analysis()
            row = {
                "n": n,
                "Bits": bits,
                "Copies of x": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / y.nbytes,
            }
            if is_run:
                result, seconds = once(lambda compiled=compiled, y=y: compiled(y))
                error = float(np.max(np.abs(result.x - scipy.optimize.isotonic_regression(y).x)))
                row |= {"Status": cgjax.Status(int(result.status)).name, "Worst error": error}
                row |= {"Evaluations": int(result.num_evals), "s": seconds}
        rows.append(row)
    return rows


PARTS = {
    part.__name__: part
    for part in (hock_schittkowski, jacobian_products, random_programs, everyday, portfolios, rising_curve)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS)
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().only or PARTS:
        report(name, PARTS[name]())
