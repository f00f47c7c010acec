"""Workarounds for XLA, each with its reason. None changes more than the rounding of what is computed."""

from cgjax._base.xla.arrays import call_back, concatenate, once, split, with_row, zeros_like
from cgjax._base.xla.branches import either, in_place_if, one_of, tracing_as, update_if, while_loop
from cgjax._base.xla.kernels import jit_at_top
from cgjax._base.xla.reductions import LONG, any_of, largest, matrix_times, outer_sum, rows_times, times_rows, totals
from cgjax._base.xla.sums import with_vectorised_sums
from cgjax._base.xla.threads import set_quietly
