"""L-BFGS-B's `hess_inv`, from the metric that a run has learnt."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from cgjax._base.result import Result
from cgjax._base.state import State
from cgjax._core import checkpoint, lifecycle
from cgjax._core.options import Options
from cgjax._drivers import stepped
from cgjax.scipy._stepping import in_float64


def _metric(options: Options, state: State) -> Any:
    options, state = stepped.on_host((options, state))
    return checkpoint.unpack(options, state, lifecycle.begin(options, state.point[0]))[0].metric


def inverse_hessian(options: Options, result: Result) -> LbfgsInvHessProduct:
    """SciPy's operator, which applies the BFGS updates of some pairs (s, y) to the identity."""
    s = y = np.zeros((0, np.size(result.x)))
    learnt: Any = options.metric and in_float64(_metric, options, result.state)
    if options.metric == "dense" and learnt.sized and np.isfinite(learnt.matrix).all():
        # n conjugate pairs give the whole matrix. For H = CCᵀ, the columns of C and of C⁻ᵀ are such pairs.
        scale = np.sqrt(np.abs(np.diag(learnt.matrix)) + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(learnt.matrix / scale / scale[:, None])
        s, y = (vectors * values).T[values > 0] * scale, vectors.T[values > 0] / scale
    elif options.metric == "limited":
        slots = np.arange(learnt.stored - learnt.filled, learnt.stored) % learnt.sy.size
        s, y = learnt.s[slots], learnt.y[slots]
    return LbfgsInvHessProduct(s, y)
