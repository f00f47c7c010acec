"""The command line."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

import cgjax
from cgjax._cli import _commands, _loading
from cgjax.bench._reports.tables import STYLES

_RULE = "a built-in such as za, prp+ or 'dl(t=0.5)', or FILE.py:NAME for yours"
_SEARCH = f"{', '.join(cgjax.line_search.names())} or FILE.py:NAME, with any parameters as in 'armijo(delta=0.1)'"


def _add_limits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="only 10 functions and 40 instances of Table 1")
    parser.add_argument("--time-limit", type=float, default=500.0, metavar="S", help="seconds a run (default: 500)")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for results.csv and the figures")
    parser.add_argument("--no-times", action="store_true", help="record counts alone, with far less compilation")
    _add_limits(parser)


def _add_solve_options(parser: argparse.ArgumentParser) -> None:
    suites = f"{', '.join(_loading.SUITES)}, or FILE.py:NAME, a list of Problems (default: table1)"
    parser.add_argument("--suite", default="table1", help=suites)
    image = "a file for --suite restoration, in place of the drawn images; repeat it for each"
    parser.add_argument("--image", action="append", type=Path, metavar="FILE", help=image)
    parser.add_argument("--gtol", type=float, default=1e-6, help="the gradient tolerance (default: 1e-6)")
    parser.add_argument(
        "--norm", type=float, help="the order of its norm (default: 2 on Table 1 and equations, else inf)"
    )
    parser.add_argument("--converged", metavar="FILE.py:NAME", help="a test of the iterate that also counts as solved")
    parser.add_argument("--max-steps", type=int, default=10_000, metavar="N", help="steps a run (default: 10000)")
    published = "run each rule with no aid: no safeguard, and no restart that a search asks for"
    parser.add_argument("--as-published", action="store_true", help=published)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cgjax", description="Test and compare conjugate gradient rules.")
    parser.add_argument("--version", action="version", version=f"cgjax {cgjax.__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, summary: str, details: str, example: str) -> Any:
        added = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}. {details}", epilog=f"Example: cgjax {example}"
        )
        added.set_defaults(action=getattr(_commands, name))
        return added

    resumes = "Rows are saved as they finish, and the same command resumes a run that was killed."
    details = f"Its nine methods run on Table 1 with its settings, giving Figures 1 to 3 and Table 2. {resumes}"
    reproduce = command(
        "reproduce", "rerun the experiments of the 2016 paper", details, "reproduce --quick --out paper"
    )
    _add_run_options(reproduce)
    reproduce.add_argument("--tuned", action="store_true", help="use cgjax's default search and safeguard instead")

    example = "bench --rule my.py:beta --rule 'dl(t=0.5)' --solver za armijo --out trial"
    bench = command("bench", "compare rules and searches on a suite", f"{resumes} It may add solvers.", example)
    many = {"action": "append", "default": []}
    bench.add_argument("--rule", **many, help=f"{_RULE}; repeat it for each rule")
    bench.add_argument("--line-search", **many, metavar="NAME", help=f"{_SEARCH}; each --rule runs under each")
    bench.add_argument("--solver", **many, nargs=2, metavar=("RULE", "SEARCH"), help="a rule, with its search")
    again = "run again each solver in --out that has changed, or those named, and keep the others"
    bench.add_argument("--replace", nargs="*", metavar="SOLVER", help=again)
    bench.add_argument("--no-baseline", action="store_true", help="leave out the summary's row for no rule at all")
    _add_run_options(bench)
    _add_solve_options(bench)

    details = "The setting is chosen on some functions of the suite, and compared with the baseline on the others."
    tune = command("tune", "choose the parameters of a rule or search", details, "tune --rule dl --vary t=0.01:10")
    tune.add_argument("--rule", **many, help=f"the baseline: {_RULE} (default: za)")
    tune.add_argument("--line-search", **many, metavar="NAME", help=f"the baseline: {_SEARCH}")
    vary = "a parameter of either, and its range or its values A,B,C; repeat it for each"
    tune.add_argument("--vary", action="append", required=True, metavar="NAME=LOW:HIGH", help=vary)
    tune.add_argument("--points", type=int, default=9, metavar="N", help="values to try in each range (default: 9)")
    tune.add_argument("--held-out", type=float, default=0.5, metavar="SHARE", help="of the functions (default: 0.5)")
    tune.add_argument(
        "--cost", default="evaluations", metavar="COLUMN", help="the count to lower (default: evaluations)"
    )
    tune.add_argument("--seed", type=int, default=0, help="of the split (default: 0)")
    tune.add_argument("--out", type=Path, metavar="DIR", help="folder for results.csv, from which a killed run resumes")
    _add_limits(tune)
    _add_solve_options(tune)

    details = (
        "A table needs a problem column, and either a solver column and a cost, or a column of costs for each solver. "
        "A blank cost is a failure."
    )
    profile = command("profile", "summarise results and draw their profile", details, "profile results.csv")
    profile.add_argument(
        "results", type=Path, nargs="+", help="CSV, .xlsx or perprof files, from cgjax or anywhere else"
    )
    profile.add_argument("--cost", metavar="COLUMN", help="default: the only one, or evaluations in cgjax's files")
    profile.add_argument("--success", metavar="COLUMN", help="default: success, solved or converged, if there is one")
    listed = {"type": lambda text: [item.strip() for item in text.split(",")], "action": "extend", "metavar": "A,B"}
    profile.add_argument("--success-values", **listed, help="the values in that column that mean success")
    profile.add_argument("--solvers", **listed, help="the column that names the solvers, or the column of each solver")
    profile.add_argument("--sheet", metavar="NAME", help="of a workbook with results on several")
    profile.add_argument("--format", choices=STYLES, default="text", help="of the table")
    profile.add_argument("--by-problem", action="store_true", help="print a row a problem in place of the summary")
    profile.add_argument("--math", action="store_true", help="set what stands between two $ in a name as mathematics")
    profile.add_argument(
        "--out", type=Path, metavar="FILE", help=".png, .pdf, .eps or .svg (default: beside the results)"
    )
    profile.add_argument("--data", action="store_true", help="draw a data profile instead")
    profile.add_argument("--compare", nargs=2, metavar=("A", "B"), help="also ask whether solver A beats solver B")

    details = "It reports evidence, and any counterexample that it finds; never a proof."
    audit = command("audit", "test the properties of a rule", details, "audit my.py:beta")
    audit.add_argument("rule", help=_RULE)
    audit.add_argument("--sigma", type=float, default=0.1, help="σ in the Wolfe conditions (default: 0.1)")
    audit.add_argument("--seed", type=int, default=0, help="of the random trials (default: 0)")
    return parser


def _compile_small_loops_whole() -> None:
    """Later versions of JAX do this by themselves. It makes compiling and running several times as fast."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        threshold = "xla_cpu_small_while_loop_byte_threshold=1000000"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={threshold}".strip()


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Not every console can show β.
    options = _parser().parse_args(arguments)
    _compile_small_loops_whole()
    try:
        return options.action(options) or 0
    except (ValueError, TypeError, OSError, ImportError) as error:
        text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"cgjax: error: {' '.join(text.splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("cgjax: interrupted. Finished rows are saved, and the same command resumes.", file=sys.stderr)
        return 130
