"""A figure that journals accept. Importing this needs matplotlib."""

from typing import Any

import matplotlib
import matplotlib.figure
from matplotlib.backends.backend_pdf import PdfPages


class Figure(matplotlib.figure.Figure):
    """It saves PDF and EPS with TrueType fonts in place of Type 3, and leaves matplotlib's settings alone."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        # `PdfPages` embeds its fonts when it closes, by the settings of that time, and its pages must agree.
        with matplotlib.rc_context(None if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)
