"""The Wei-Yao-Liu family, which rescales the previous gradient to the length of the new one."""

from typing import Any

from jax import Array

from cgjax._base import checks, xp
from cgjax._base.protocols import Info
from cgjax.rules._base import Rule, built_in


def _numerator(info: Info, gp: Array) -> Array:
    return info.gg - xp.sqrt(info.gg / info.pp) * gp


def _wyl(info: Info) -> Array:
    return _numerator(info, info.gp) / info.pp


def wyl() -> Rule:
    """Wei-Yao-Liu: β = (‖g‖² − (‖g‖/‖p‖) gᵀp) / ‖p‖².

    Source: Wei, Yao and Liu, Appl. Math. Comput. 183 (2006).
    """
    return built_in("wyl", _wyl)


def _nprp(info: Info) -> Array:
    return _numerator(info, xp.abs(info.gp)) / info.pp


def nprp() -> Rule:
    """NPRP: β = (‖g‖² − (‖g‖/‖p‖) |gᵀp|) / ‖p‖².

    Source: L. Zhang, Appl. Math. Comput. 215 (2009).
    """
    return built_in("nprp", _nprp)


def _dprp(info: Info, m: Any) -> Array:
    return _numerator(info, xp.abs(info.gp)) / (m * xp.abs(info.gd) + info.pp)


def dprp(*, m: Any = 1.0) -> Rule:
    """DPRP: β = (‖g‖² − (‖g‖/‖p‖) |gᵀp|) / (m |gᵀd| + ‖p‖²).

    Source: Z. Dai and Wen, Appl. Math. Comput. 218 (2012).
    """
    return built_in("dprp", _dprp, m=checks.non_negative("m", m, scalar=False))
