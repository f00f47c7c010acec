"""Hestenes-Stiefel less a multiple of gᵀd, the term that an inexact search leaves behind."""

from typing import Any

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Info
from cgjax.rules._base import Rule, built_in


def _dl(info: Info, t: Any) -> Array:
    return (info.gy - t * info.gs) / info.dy


def dl(*, t: Any = 0.1) -> Rule:
    """Dai-Liao: β = (gᵀy − t gᵀs) / dᵀy.

    Source: Dai and Liao, Appl. Math. Optim. 43 (2001).
    """
    return built_in("dl", _dl, t=checks.non_negative("t", t, scalar=False))


def _dl_plus(info: Info, t: Any) -> Array:
    return xp.maximum(info.gy / info.dy, 0) - t * info.gs / info.dy


def dl_plus(*, t: Any = 0.1) -> Rule:
    """DL+: β = max(HS, 0) − t gᵀs / dᵀy.

    Source: Dai and Liao, Appl. Math. Optim. 43 (2001).
    """
    return built_in("dl_plus", _dl_plus, t=checks.non_negative("t", t, scalar=False))


def _unbounded(info: Info, theta: Any) -> Array:
    return (info.gy - theta * info.yy * (info.gd / info.dy)) / info.dy


def _hz(info: Info, theta: Any, eta: Any) -> Array:
    return xp.maximum(_unbounded(info, theta), -1 / (xp.sqrt(info.dd) * xp.minimum(eta, xp.sqrt(info.pp))))


def _hz_2013(info: Info, theta: Any, eta: Any) -> Array:
    return xp.maximum(_unbounded(info, theta), eta * info.pd / info.dd)


def hz(*, version: int = 2005, theta: Any = None, eta: Any = None) -> Rule:
    """Hager-Zhang: β = HS − θ‖y‖² gᵀd / (dᵀy)², with a lower bound.

    Source: Hager and Zhang, SIAM J. Optim. 16 (2005) and 23 (2013).

    Args:
        version: 2005 has θ = 2 and the bound −1/(‖d‖ min(η, ‖p‖)) with η = 0.01. 2013 has θ = 1 and the bound
            η pᵀd/‖d‖² with η = 0.4.
        theta: θ, above 1/4, in place of the version's.
        eta: η, in place of the version's.
    """
    versions = {2005: (_hz, 2.0, 0.01), 2013: (_hz_2013, 1.0, 0.4)}
    if version not in versions:
        raise ValueError(f"`version` must be 2005 or 2013, but it is {version!r}.")
    formula, usual_theta, usual_eta = versions[version]
    theta = usual_theta if theta is None else theta
    eta = usual_eta if eta is None else eta
    checks.require("theta", theta, lambda v: v > 0.25, "more than 1/4", scalar=False)
    checks.positive("eta", eta, scalar=False)
    return built_in("hz" if version == 2005 else "hz 2013", formula, theta=theta, eta=eta)


def _dk_plus(info: Info, eta: Any) -> Array:
    return xp.maximum(_unbounded(info, 1), eta * info.gd / info.dd)


def dk_plus(*, eta: Any = 0.5) -> Rule:
    """Dai-Kou: β = max(HS − ‖y‖² gᵀd / (dᵀy)², η gᵀd/‖d‖²).

    Source: Dai and Kou, SIAM J. Optim. 23 (2013).
    """
    checks.require("eta", eta, lambda v: (v >= 0) & (v < 1), "in [0, 1)", scalar=False)
    return built_in("dk_plus", _dk_plus, eta=eta)
