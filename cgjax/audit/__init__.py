"""Try a rule before trying a proof."""

import sys as _sys
from typing import Any as _Any

import jax as _jax
import numpy as _np

from cgjax import rules as _rules
from cgjax._base import checks
from cgjax.audit import _trials
from cgjax.audit._report import Counterexample, Finding, Report

__all__ = ["Counterexample", "Finding", "Report", "run"]


def run(rule: _Any, *, sigma: float = 0.1, samples: int = 100_000, seed: int = 0, progress: bool = True) -> Report:
    """Test the properties that convergence proofs rest on, and search for a counterexample to descent.

    It runs in float64, with no safeguard. It reports evidence, never proof.

    Args:
        rule: Anything that `cgjax.solve` takes as its `rule`.
        sigma: σ in the Wolfe curvature conditions.
        samples: The number of made-up runs of each kind, at most ten million.
        seed: The seed of every random choice.
        progress: Name each trial on standard error as it begins.
    """
    rule, random = _rules.get(rule), _np.random.default_rng(seed)
    checks.fraction("sigma", sigma)
    checks.require("samples", checks.size("samples", samples, 1), lambda v: v <= 10**7, "at most ten million")
    begun: list[str] = []

    def trial(name: str, function: _Any, *args: _Any) -> _Any:
        begun.append(name)
        if progress:
            print(f"cgjax: audit {len(begun)} of 5: {name}", file=_sys.stderr, flush=True)
        return function(rule, *args, random)

    with _jax.enable_x64(True):
        linear, invariant = trial("linear CG", _trials.linear_cg), trial("the scale of f", _trials.scale_invariance)
        strong = trial("strong Wolfe steps", _trials.wolfe_steps, sigma, True, samples)
        signs, descends = _trials.non_negative(strong), _trials.descent(strong, sigma, True)
        del strong  # With many samples it is gigabytes.
        weak = _trials.descent(trial("weak Wolfe steps", _trials.wolfe_steps, sigma, False, samples), sigma, False)
        return Report(linear, invariant, signs, trial("Property*", _trials.property_star, sigma), descends, weak)
