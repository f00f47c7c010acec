"""The `settings` column as earlier releases wrote it: with private classes, or with an option's older name."""

import json
import re

_NUMBER = r"[^,()]+"
_RENAMED = {
    r"PlainWolfe\(([^()]*)\)": r"strong_wolfe(\1, tuned=False)",
    rf"TunedWolfe\(delta=({_NUMBER}), opening_sigma=({_NUMBER}), sigma=\2,[^()]*(restarts=\w+)\)": (
        r"strong_wolfe(delta=\1, sigma=\2, \3)"
    ),
    rf"TunedWolfe\(delta=({_NUMBER}),[^()]*(restarts=\w+)\)": r"strong_wolfe(delta=\1, sigma=None, \2)",
    r"WeakWolfe\(": "weak_wolfe(",
    r"(weak_wolfe\([^()]*)interpolate=True": r"\1cubic=True",
    r"MoreThuente\(": "more_thuente(",
    r"HagerZhang\(": "hager_zhang(",
    r"Exact\(": "exact(",
    r"Armijo\(": "armijo(",
    r"Clipped\(rule=": "clip(",
    r"Restarted\(rule=": "restart(",
    r"test=DaiKou\(": "dai_kou(",
    rf"test=Condition\(parameters=\{{'nu': ({_NUMBER})\}}, holds=<function _powell at \w+>\)": r"powell(nu=\1)",
    r"minus_fr\(": "-fr(",
    r"hz_2013\(": "hz 2013(",
}


def same_settings(saved: str, new: str) -> bool:
    """Whether two `settings` mean the same. Users' parts were once saved with no parameters, so their code decides."""
    for pattern, public_name in _RENAMED.items():
        saved = re.sub(pattern, public_name, saved)
    try:
        old, now = json.loads(saved), json.loads(new)
    except ValueError:
        return False
    if isinstance(old, dict) and "code" in old:
        # The digest covers the numbers of every part, so only a built-in's name adds to it.
        for key in old.keys() & now.keys() - {"code"}:
            if old[key] in ("user's own", "partial", str(now[key]).partition("(")[0]):
                old[key] = now[key]
    return old == now
