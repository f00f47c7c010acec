"""The feasible sets that `bounds`, `fixed` and `manifold` describe."""

from typing import Any

import jax

from cgjax._base.feasible_set import FeasibleSet
from cgjax._base.vectors import Tree
from cgjax._sets.bounds import checked_box
from cgjax._sets.manifold import on_manifolds
from cgjax._tracing.layout import Layout


def feasible_set(bounds: Any, fixed: Any, manifold: Any, x: Tree, layout: Layout) -> FeasibleSet:
    is_free = bounds is None and fixed is None
    box = None if is_free else checked_box(bounds, fixed, jax.eval_shape(layout.unpack, x), layout)
    euclidean = box or FeasibleSet()
    return euclidean if manifold is None else on_manifolds(manifold, x, layout, euclidean)
