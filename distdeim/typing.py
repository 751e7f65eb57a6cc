"""The named types of the public signatures, for editors and type checkers.

``distdeim --help`` imports this module, so it must not import NumPy when it runs.
"""

from __future__ import annotations

from typing import Literal

#: The seven selection methods of the paper.
Method = Literal[
    "deim", "qdeim", "maxvol", "block-qr", "block-maxvol", "adaptive-qr", "adaptive-maxvol"
]
#: The methods of ``cur``.
CurMethod = Literal[Method, "pivoted-qr"]
#: The methods of ``place``.
PlaceMethod = Literal["greedy", Method]
#: The SVD solvers.
Solver = Literal["auto", "dask-ml", "streaming", "exact", "incremental"]
