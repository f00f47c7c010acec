"""Test a rule numerically before attempting a proof."""

import sys as _sys
from typing import Any as _Any

import jax as _jax
import numpy as _np

from cgjax import rules as _rules
from cgjax._base import checks
from cgjax.audit import _properties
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

    def announce(number: int, name: str) -> None:
        if progress:
            print(f"cgjax: audit {number} of 5: {name}", file=_sys.stderr, flush=True)

    with _jax.enable_x64(True):
        announce(1, "linear CG")
        linear = _properties.linear_cg(rule, random)
        announce(2, "the scale of f")
        invariant = _properties.scale_invariance(rule, random)
        announce(3, "strong Wolfe steps")
        chains = _properties.wolfe_steps(rule, sigma, True, samples, random)
        signs, strong = _properties.non_negative(chains), _properties.descent(chains, sigma, True)
        del chains  # With many samples it is gigabytes.
        announce(4, "weak Wolfe steps")
        weak = _properties.descent(_properties.wolfe_steps(rule, sigma, False, samples, random), sigma, False)
        announce(5, "Property*")
        return Report(linear, invariant, signs, _properties.property_star(rule, sigma, random), strong, weak)
