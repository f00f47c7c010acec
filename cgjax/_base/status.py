"""Why a solve ended, and why a direction was restarted. The lists are append-only."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """How a solve ended. Only `SUCCESS` means that the convergence test passed."""

    SUCCESS = 0
    MAX_STEPS = 1
    MAX_EVALS = 2
    NON_FINITE_START = 3
    UNBOUNDED = 4
    LINE_SEARCH_FAILED = 5
    PRECISION_LIMIT = 6
    BAD_DIRECTION = 7
    STOPPED = 8
    NON_FINITE = 9
    TIME_LIMIT = 10
    INTERRUPTED = 11
    INVALID_BOUNDS = 12
    INFEASIBLE = 13
    DEPENDENT_CONSTRAINTS = 14
    NOT_MONOTONE = 15

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return explain(self, Cause.NONE.value, "solve")


class Restart(enum.IntEnum):
    """Why a step dropped the previous direction. `History.restart` holds these."""

    NONE = 0
    RULE = 1
    POOR_DESCENT = 2
    NON_FINITE = 3
    SEARCH_FAILED = 4
    SEARCH_ASKED = 5
    CAPPED = 6
    UNCONVERGED_ENTRIES = 7
    ESCALATED = 8
    METRIC_SET_ASIDE = 9


class Cause(enum.IntEnum):
    """What the evidence says of how a run ended. It chooses the advice."""

    NONE = 0
    SLOW = 1  # The budget ran out at a rate typical of an ill-conditioned problem, with no dense metric.
    FLOOR = 2  # The backward error is small, but the user's test still fails.
    SCALING = 3  # Stalled, with entries of the gradient well above their rounding.
    KINK = 4  # The gradient jumps.
    NOISE = 5  # The value jumps.
    UNRESOLVED = 6  # The backward error is small, but Newton's step is not negligible.
    PLATEAU = 7  # The same, where f has all but stopped depending on an unknown.
    FLAT = 8  # A success at a point that is not isolated.
    SINGULAR = 9  # A failure where a positive definite matrix is all but singular.
    CHECKING = 10  # The budget ran out during a check.
    NO_GRADIENT = 11  # f was finite where its gradient was not.


class InForce(enum.IntFlag):
    """What a run already had, so that no advice asks for it. `Result._cause` holds these bits above its `Cause`."""

    MEMORY = 256
    PRECONDITIONER = 512
    BOUNDS = 1024
    FLOAT64 = 2048
    SAFEGUARD = 4096
    DEFAULT_SEARCH = 8192


def cause_of(code: Any) -> Any:
    return code % InForce.MEMORY.value


def explain(status: Status, code: int, caller: str, undetermined: str = "") -> str:
    """The message for an ending, with advice in the terms of `caller`: "solve", "afresh" or "scipy"."""
    cause = Cause(cause_of(code))
    stalled = status in (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
    is_explained = (stalled and cause in _STALLS) or cause in (Cause.SINGULAR, Cause.NO_GRADIENT)
    parts = [_STALLS[cause] if is_explained else _MESSAGES[status]]
    if cause == Cause.SLOW:
        parts.append(_SLOW)
    if cause == Cause.CHECKING:
        parts.append((_CHECKING,))
    if cause == Cause.FLAT:
        parts.append((_FLAT.format(undetermined or "some of the unknowns"),))
    sentences = []
    for finding, *remedies in parts:
        left = [remedy.format_map(_TERMS[caller]) for remedy in remedies if not code & _NEEDLESS.get(remedy, 0)]
        advice = ", ".join(left[:-1] + ["or " + left[-1]] if len(left) > 1 else left)
        sentences += [finding, advice[0].upper() + advice[1:] + "."] if left else [finding]
    return " ".join(sentences)


_SOLVE = {
    "steps": "`max_steps`",
    "evals": "`max_evals`",
    "go_on": "go on with `resume=result.state`",
    "float64": 'use float64 (`jax.config.update("jax_enable_x64", True)`)',
    "drop_gtol": "leave `gtol` out or loosen it",
}
_TERMS = {
    "solve": _SOLVE,
    "afresh": _SOLVE | {"go_on": "start again from `result.x`"},
    "scipy": {
        "steps": "`maxiter`",
        "evals": "`maxfun`",
        "go_on": "start again from `result.x`",
        "float64": "compute the objective in float64",
        "drop_gtol": "loosen `gtol`",
    },
}

# The remedies that name an option, and what makes each needless.
_NEEDLESS = {
    (_MEMORY := "try `memory=11`"): InForce.MEMORY,
    (_PRECONDITIONER := "pass a `preconditioner`"): InForce.PRECONDITIONER,
    (_BOUNDS := "set `bounds`"): InForce.BOUNDS,
    (_FLOAT64 := "{float64}"): InForce.FLOAT64,
    (_SAFEGUARD := "use `safeguard=True`"): InForce.SAFEGUARD,
    (_DEFAULT_SEARCH := "try the default `line_search`"): InForce.DEFAULT_SEARCH,
}
_RESCALE = "rescale the unknowns to like sizes", _PRECONDITIONER, _MEMORY

# Each is a finding, and then its remedies.
_SLOW = "Progress was slow, as on an ill-conditioned problem.", *_RESCALE
_CHECKING = "It ran out while x was being checked, and a resumed call must allow for the whole check."
_FLAT = (
    "But f is flat there, so it does not determine {}. That is a symmetry, a redundant or unused unknown, a plateau, "
    "or a least value that is only approached at infinity."
)
_STALLS = {
    Cause.FLOOR: (
        "x is as good as it can be in this precision: the gradient is down to its own rounding, which is above `gtol`.",
        "{drop_gtol} to have this count as a success", _FLOAT64,
    ),
    Cause.SCALING: (
        "The run stalled short of a minimum, as on a badly scaled or ill-conditioned problem, so do not trust x.",
        *_RESCALE, _FLOAT64,
    ),
    Cause.UNRESOLVED: (
        "This precision cannot settle whether x is a minimum. The gradient is down to its own rounding, but the "
        "curvature predicts a further fall in f, as along a narrow valley, and no step achieves it.",
        "centre the data", "drop redundant unknowns", _FLOAT64,
    ),
    Cause.PLATEAU: (
        "f is flat here to working precision, but some unknowns have not settled, so x need not be a minimum. They may "
        "be on a plateau, or heading for infinity.",
        "try another start", "add a penalty", _BOUNDS, _FLOAT64,
    ),
    Cause.KINK: (
        "The run stalled at a kink, where the gradient jumps, so x need not be a minimum.",
        "smooth each abs, max or norm in the objective, as in sqrt(u**2 + 1e-6) for abs(u)",
        "for a lasso write x = u − v with `bounds` u, v ≥ 0, so that |x| is u + v",
    ),
    Cause.SINGULAR: (
        "A positive definite matrix has become nearly singular, so f may have no minimum, as when a covariance is "
        "fitted to too few points.",
        "add data", "add a penalty on its inverse", _FLOAT64,
    ),
    Cause.NO_GRADIENT: (
        "f is finite, but its gradient is not. Autodiff gives that for a power, sqrt, log or norm of zero, as in "
        "(dose / K)**n with a dose of 0, even in the branch of a `jnp.where` that is not taken.",
        "keep the zero out of it, as in `jnp.where(dose > 0, (jnp.where(dose > 0, dose, 1) / K)**n, 0)`",
        "if x itself is on the edge of the domain, start or bound it inside",
    ),
    Cause.NOISE: (
        "The objective is noisy: its value jumps between neighbouring points by far more than rounding, so x may be "
        "short of a minimum.",
        "fix its random draws", "tighten any solver inside it", _FLOAT64,
    ),
}  # fmt: skip
_MESSAGES = {
    Status.SUCCESS: ("The convergence test passed.",),
    Status.MAX_STEPS: ("The step budget ran out.", "raise {steps}", "{go_on}"),
    Status.MAX_EVALS: ("The evaluation budget ran out.", "raise {evals}", "{go_on}"),
    Status.NON_FINITE_START: (
        "The start, its value or its gradient is not finite.",
        "try a start inside the objective's domain, and check for a sqrt, log or norm at zero",
    ),
    Status.UNBOUNDED: (
        "The objective looks unbounded below: it kept falling however long the step.",
        "check its sign", "add a penalty", "try a start nearer to a local minimum",
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step.",
        "check that the gradient matches the objective and that both are smooth", _DEFAULT_SEARCH, _SAFEGUARD,
    ),
    Status.PRECISION_LIMIT: (
        "No further progress can be resolved here, so x need not be a minimum. The objective has a kink or is badly "
        "scaled.",
        "smooth each abs, max or norm in it", *_RESCALE, _FLOAT64,
    ),
    Status.BAD_DIRECTION: (
        "The direction was uphill or not finite.",
        _SAFEGUARD, "give the search a smaller `sigma`", "check that any preconditioner is positive definite",
    ),
    Status.STOPPED: ("`stop` returned true before the convergence test passed.", "to finish, drop `stop` and {go_on}"),
    Status.NON_FINITE: (
        "Every further step leads to a value or gradient that is not finite. The minimum may lie on the edge of "
        "the objective's domain, which x must keep clear of.",
        _BOUNDS, "change variables, as in x = exp(u)",
    ),
    Status.TIME_LIMIT: ("The time ran out.", "raise `time_limit`", "{go_on}"),
    Status.INTERRUPTED: ("Interrupted from the keyboard.", "to finish, {go_on}"),
    Status.INVALID_BOUNDS: (
        "A lower bound is above its upper one, a bound is NaN, or a fixed entry is out of bounds, so nothing was "
        "evaluated.",
    ),
    Status.INFEASIBLE: (
        "The start could not be brought onto the manifold, so nothing was evaluated. Its rank is too low, or the "
        "constraints cannot be reached from it.",
        "try another start", "check that the constraints can all hold",
    ),
    Status.DEPENDENT_CONSTRAINTS: (
        "A constraint's gradient vanishes where the start meets it, so the constraints are dependent there, and "
        "nothing was evaluated.",
        "write u = 0 for u**2 = 0", "try another start", "use `cgjax.constrained.solve`",
    ),
    Status.NOT_MONOTONE: (
        "F is not monotone: (F(x) − F(y))ᵀ(x − y) was negative between two iterates, and no root was found.",
        "check its sign", "minimise ‖F‖² with `cgjax.solve`",
    ),
}  # fmt: skip
