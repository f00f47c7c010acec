"""How far a run followed its rule's formula, and what helped the rule."""

import json
from typing import Any

import numpy as np


def formula_share(runs: Any) -> float:
    """The share of the steps after the first that followed the rule's formula, and were no restart."""
    later = (runs["iterations"].astype(float) - 1).clip(lower=0).where(runs["restarts"].notna()).sum()
    return 1 - float(runs["restarts"].sum()) / later if later else np.nan


def in_force(runs: Any) -> str | None:
    """What helped the rule in one solver's runs, in words. None for an external solver, or for edited settings."""
    runs = runs[runs["restarts"].notna()]
    try:
        settings = [json.loads(text) for text in runs["settings"].unique()]
    except (TypeError, ValueError):
        return None
    # An equation has no gradient, and none of the searches or metrics.
    is_equation = "gradient_evaluations" in runs and not runs["gradient_evaluations"].any()
    found = dict.fromkeys(aid for options in settings for aid in _aids(options, is_equation))
    return (", ".join(found) or "none") if settings else None


def _aids(options: dict[str, Any], is_equation: bool) -> list[str]:
    guarded, search = options.get("safeguard", True), options.get("line_search")
    chooses = guarded and all(options.get(name) is None for name in ("rule", "line_search", "preconditioner", "memory"))
    restarts = not options.get("memory") if search is None else "restarts=True" in search
    holds = {
        "safeguard": guarded,
        "Dai-Kou restarts": guarded and restarts and not is_equation,
        "learnt metric": (chooses or options.get("memory")) and not is_equation,
        "preconditioner": options.get("preconditioner"),
    }
    return [aid for aid, is_in_force in holds.items() if is_in_force]
