"""The block discrete empirical interpolation method, in memory and on a cluster alike.

Gidisu and Hochstenbach, "Block Discrete Empirical Interpolation Methods", arXiv:2208.02213. With
the QR rule this loop is the paper's B-DEIM-RRQR, and with the MaxVol rule its B-DEIM-MaxVol. The
adaptive step makes them AdapBlock-RRQR and AdapBlock-MaxVol. ``methods.py`` has the table.
"""

from distdeim.arrays import Indices
from distdeim.selection.blocks import Block, Schedule
from distdeim.selection.panels import Columns, Panels
from distdeim.selection.trail import Trail


def block_deim(U: Columns, method: Schedule, trail: Trail) -> Indices:
    """Return s, one row for each of the k columns of U, continuing from the trail's picks."""
    k, b, s = U.stop, method.width, trail.picks
    panels = Panels(U, b)
    while (j := len(s)) < k:
        # The next b columns, less what the rows s interpolate of them:
        # X = U[:, j : j + b] − U[:, :j] U[s, :j]⁻¹ U[s, j : j + b]
        X = Block(panels, method, s, min(b, k - j))
        if method.adaptive:
            # DEIM steps while one entry stands out, and then a block where several are close.
            t, width = X.deim_steps()
            s = trail.extend(t, panels)
            if not width:
                continue
            X = X.following(s, width)
        # As many rows of X as it has columns, by pivoted QR or MaxVol.
        t = X.pick(method.rule)
        s = trail.extend(t, panels)
    return s
