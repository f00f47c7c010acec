"""Rules that clip, restart or switch between simpler ones. ZA is one of them."""

from jax import Array

from cgjax._base.protocols import Info
from cgjax.rules._base import Rule, built_in
from cgjax.rules._classic import dy, fr, hs, prp, rmil
from cgjax.rules._compose import Clipped, Restarted, Switched
from cgjax.rules._conditions import built_in_test, powell
from cgjax.rules._wyl import nprp


def za() -> Rule:
    """ZA, equation (17) of Salleh and Alhawarat (2016): β = gᵀy / dᵀy if ‖g‖² > |gᵀp|, and 0 otherwise.

    That is Hestenes-Stiefel, restarted by Powell's test with ν = 1.

    Source: Salleh and Alhawarat, J. Inequal. Appl. 2016.

    Examples:
        >>> from cgjax import rules
        >>> round(float(rules.za()([3.0, 2.0], [-1.0, 0.0], [1.0, 1.0])), 4)
        2.6667
    """
    return Restarted(hs(), powell(nu=1.0))


def prp_star() -> Rule:
    """PRP*: Polak-Ribière-Polyak, restarted unless ‖g‖² > |gᵀp|.

    Source: Salleh and Alhawarat, J. Inequal. Appl. 2016, equation (20).
    """
    return Restarted(prp(), powell(nu=1.0))


def hprp() -> Rule:
    """HPRP: PRP if ‖g‖² > |gᵀp|, else NPRP.

    Source: Alhawarat, Mamat, Rivaie and Salleh, Math. Probl. Eng. 2015, article 103517.
    """
    return Switched(powell(nu=1.0), nprp(), prp())


def hs_plus() -> Rule:
    """HS+: β = max(0, HS).

    Source: Gilbert and Nocedal, SIAM J. Optim. 2 (1992).
    """
    return Clipped(hs(), lower=0.0)


def prp_plus() -> Rule:
    """PRP+: β = max(0, PRP).

    Source: Gilbert and Nocedal, SIAM J. Optim. 2 (1992).
    """
    return Clipped(prp(), lower=0.0)


def _minus_fr(info: Info) -> Array:
    return -info.gg / info.pp


def gn() -> Rule:
    """Gilbert-Nocedal: PRP clipped to [−FR, FR].

    Source: Gilbert and Nocedal, SIAM J. Optim. 2 (1992).
    """
    return Clipped(prp(), lower=built_in("-fr", _minus_fr), upper=fr())


def _prp_within_fr(info: Info) -> Array:
    return (info.gy >= 0) & (info.gy <= info.gg)


def ts() -> Rule:
    """Touati-Ahmed and Storey: PRP if 0 ≤ PRP ≤ FR, else FR.

    Source: Touati-Ahmed and Storey, J. Optim. Theory Appl. 64 (1990).
    """
    return Switched(built_in_test("0 <= prp <= fr", _prp_within_fr), prp(), fr())


def hs_dy() -> Rule:
    """The hybrid β = max(0, min(HS, DY)).

    Source: Dai and Yuan, Ann. Oper. Res. 103 (2001).
    """
    return Clipped(Clipped(hs(), upper=dy()), lower=0.0)


def _overlap_out_of_range(info: Info) -> Array:
    return (info.gp < 0) | (info.gp > info.gg)


def rmil_plus() -> Rule:
    """RMIL+: RMIL if 0 ≤ gᵀp ≤ ‖g‖², else 0.

    Source: Z. Dai, Appl. Math. Comput. 276 (2016).
    """
    return Restarted(rmil(), built_in_test("not 0 <= gp <= gg", _overlap_out_of_range))
