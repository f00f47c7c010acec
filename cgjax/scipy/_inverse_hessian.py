"""L-BFGS-B's `hess_inv`, from the metric that a run has learnt."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from cgjax._base.result import Result
from cgjax._base.state import State
from cgjax._core import checkpoint
from cgjax._core.carry import begin
from cgjax._core.common.options import Options
from cgjax._core.metric.dense import Dense
from cgjax._core.metric.escalating import Escalating
from cgjax._core.metric.limited import Limited
from cgjax._drivers import stepped
from cgjax.scipy._runs import in_float64


def _metric(options: Options, state: State) -> Any:
    options, state = stepped.on_host((options, state))
    return checkpoint.unpack(options, state, begin(options, state.point[0]))[0].metric


def inverse_hessian(options: Options, result: Result) -> LbfgsInvHessProduct:
    """SciPy's operator, which applies the BFGS updates of some pairs (s, y) to the identity."""
    s = y = np.zeros((0, np.size(result.x)))
    learnt: Any = options.metric.learns and in_float64(_metric, options, result.state)
    if isinstance(options.metric, Dense) and learnt.sized and np.isfinite(matrix := learnt.whole).all():
        # n conjugate pairs give the whole matrix. For H = CCᵀ, the columns of C and of C⁻ᵀ are such pairs.
        scale = np.sqrt(np.abs(np.diag(matrix)) + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        s, y = (vectors * values).T[values > 0] * scale, vectors.T[values > 0] / scale
    elif isinstance(options.metric, Limited | Escalating):
        pairs = (learnt.memory if options.metric.escalates else learnt).pairs
        slots = np.arange(pairs.stored - pairs.filled, pairs.stored) % pairs.sy.size
        s, y = pairs.s[slots], pairs.y[slots]
    return LbfgsInvHessProduct(s, y)
