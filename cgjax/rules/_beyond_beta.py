"""Three-term and spectral rules, which set more of the direction than β."""

from jax import Array

from cgjax._base import vectors, xp
from cgjax._base.protocols import Direction, Info
from cgjax.rules._base import Rule, built_in


def _three_term(info: Info, denominator: Array) -> Direction:
    return Direction(info.gy / denominator, extra=vectors.scale(-info.gd / denominator, info.precondition(info.y)))


def _ttprp(info: Info) -> Direction:
    return _three_term(info, info.pp)


def ttprp() -> Rule:
    """Three-term PRP: d_new = −g + (gᵀy d − gᵀd y) / ‖p‖², so that gᵀd_new = −‖g‖² under any search.

    Source: Zhang, Zhou and Li, IMA J. Numer. Anal. 26 (2006).
    """
    return built_in("ttprp", _ttprp)


def _tths(info: Info) -> Direction:
    return _three_term(info, info.dy)


def tths() -> Rule:
    """Three-term HS: d_new = −g + (gᵀy d − gᵀd y) / dᵀy, so that gᵀd_new = −‖g‖² under any search.

    Source: Zhang, Zhou and Li, Optim. Methods Softw. 22 (2007).
    """
    return built_in("tths", _tths)


def _spectral(info: Info) -> Direction:
    theta = info.ss / info.sy
    beta = (theta * info.gy - info.gs) / info.dy
    slope = beta * info.gd - theta * info.gg
    length = xp.sqrt(theta**2 * info.gg - 2 * theta * beta * info.gd + beta**2 * info.dd)
    return Direction(beta, theta, restart=~(slope <= -1e-3 * xp.sqrt(info.gg) * length))


def spectral() -> Rule:
    """Birgin-Martínez: d_new = −θg + ((θy − s)ᵀg / dᵀy) d with θ = sᵀs / sᵀy.

    It restarts along −θg unless gᵀd_new ≤ −0.001 ‖g‖ ‖d_new‖.

    Source: Birgin and Martínez, Appl. Math. Optim. 43 (2001).
    """
    return built_in("spectral", _spectral)
