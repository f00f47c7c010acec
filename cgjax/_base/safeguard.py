"""The safeguard of a direction d = −θg + βd + extra: when it may stand, and what replaces it if not."""

from typing import Any

from jax import Array

from cgjax._base import xp

# c in the paper's sufficient descent condition (13), gᵀd ≤ −c‖g‖². It is small, so that a sound rule is left alone.
SUFFICIENT_DESCENT = 1e-3


def descends(slope: Array, theta: Any, gg: Array) -> Array:
    """Sufficient descent, gᵀd ≤ −cθ‖g‖², for the `slope` gᵀd. It must be negative too, since θ may not be positive."""
    return (slope <= -SUFFICIENT_DESCENT * theta * gg) & (slope < 0)


def keeps_theta(theta: Any, asked_by_rule: Array) -> Array:
    """Whether a restart goes along −θg, and not −g. Only a restart that the rule asked for keeps its θ."""
    return asked_by_rule & (theta > 0) & xp.isfinite(theta)
