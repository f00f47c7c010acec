"""The one-line formulas. g is the new gradient, p the previous one, d the previous direction, y = g − p."""

from jax import Array

from cgjax._base.protocols import Info
from cgjax.rules._base import Rule, built_in


def _hs(info: Info) -> Array:
    return info.gy / info.dy


def hs() -> Rule:
    """Hestenes-Stiefel, the paper's (5): β = gᵀy / dᵀy.

    Source: Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49 (1952).
    """
    return built_in("hs", _hs)


def _fr(info: Info) -> Array:
    return info.gg / info.pp


def fr() -> Rule:
    """Fletcher-Reeves, the paper's (6): β = ‖g‖² / ‖p‖².

    Source: Fletcher and Reeves, Comput. J. 7 (1964).
    """
    return built_in("fr", _fr)


def _prp(info: Info) -> Array:
    return info.gy / info.pp


def prp() -> Rule:
    """Polak-Ribière-Polyak, the paper's (7): β = gᵀy / ‖p‖².

    Source: Polak and Ribière, Rev. Fr. Inform. Rech. Opér. 3 (1969); Polyak, USSR Comput. Math. Math. Phys. 9 (1969).
    """
    return built_in("prp", _prp)


def _dy(info: Info) -> Array:
    return info.gg / info.dy


def dy() -> Rule:
    """Dai-Yuan: β = ‖g‖² / dᵀy.

    Source: Dai and Yuan, SIAM J. Optim. 10 (1999).
    """
    return built_in("dy", _dy)


def _cd(info: Info) -> Array:
    return info.gg / -info.pd


def cd() -> Rule:
    """Fletcher's conjugate descent: β = ‖g‖² / (−pᵀd).

    Source: Fletcher, Practical Methods of Optimization, 2nd edition (1987).
    """
    return built_in("cd", _cd)


def _ls(info: Info) -> Array:
    return info.gy / -info.pd


def ls() -> Rule:
    """Liu-Storey: β = gᵀy / (−pᵀd).

    Source: Liu and Storey, J. Optim. Theory Appl. 69 (1991).
    """
    return built_in("ls", _ls)


def _rmil(info: Info) -> Array:
    return info.gy / info.dd


def rmil() -> Rule:
    """RMIL: β = gᵀy / ‖d‖².

    Source: Rivaie, Mamat, June and Mohd, Appl. Math. Comput. 218 (2012).
    """
    return built_in("rmil", _rmil)


def _zero(info: Info) -> Array:
    return 0 * info.gg


def none() -> Rule:
    """β = 0, which is steepest descent: the baseline that shows whether a rule matters at all."""
    return built_in("none", _zero)
