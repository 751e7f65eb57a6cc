"""Selection and CUR in memory, against LAPACK, teneva, pyMOR and librla."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path

from workflows.benchmarks import problems
from workflows.benchmarks.out_of_core import over
from workflows.benchmarks.racing import Entry, race, require_same_indices
from workflows.benchmarks.report import Ratio, Table

SHAPES = [(30_000, 500), (1_000_000, 100)]
#: Each method's peer, and the share of the peer's time that it must not exceed.
TARGETS = {
    "block-qr": ("LAPACK LU", 0.8),
    "deim": ("LAPACK LU", 0.8),
    "block-maxvol": ("LAPACK LU", 1),
    "adaptive-qr": ("LAPACK LU", 1),
    "adaptive-maxvol": ("LAPACK LU", 1),
    "qdeim": ("LAPACK pivoted QR", 0.3),
}
LAPACK = {"LAPACK LU": "lapack_lu", "LAPACK pivoted QR": "lapack_qr"}
#: Each LAPACK peer takes about as many flops as multiplying the basis by this share of k columns.
PRODUCT_SHARES = {"LAPACK LU": 0.5, "LAPACK pivoted QR": 1}
#: The peers of ``maxvol`` and ``deim`` that are many times slower, and so run once, on one basis.
SLOW_PEERS = {"maxvol": ("teneva", "teneva_maxvol"), "deim": ("pyMOR", "pymor_deim")}
#: One method for each family of kernels.
KERNEL_METHODS = ("block-qr", "block-maxvol", "qdeim")
#: The rows, columns, dtype and k of each CUR, with its peer and its target.
FACTORIZATIONS = [
    (100_000, 1000, "float64", 50, "librla", 0.5),
    (100_000, 1000, "float32", 50, "librla", 0.6),
    (8000, 8000, "float64", 200, "librla", 0.75),
    (2000, 500, "float64", 20, "NumPy's thin SVD", 0.4),
]
CUR_PEERS = {"librla": "librla_cur", "NumPy's thin SVD": "numpy_svd"}


def _ours(path: str, methods: Iterable[str], kernels: str = "compiled") -> dict[str, Entry]:
    options = {"path": path, "kernels": kernels}
    return {method: ("select_in_memory", options | {"method": method}) for method in methods}


def _lesser_kernels() -> list[str]:
    """Without AVX-512, the narrow kernels are the default ones."""
    from distdeim.kernels.library import load

    return ["narrow", "numpy"] if load(8) else ["numpy"]


def in_memory(folder: Path, repeats: int) -> Iterator[Table]:
    ratios = Table("In memory: time over the peer's", ["Method", "Peer", "Target"])
    floors = Table("In memory: time over one product with as many flops", ["Method"])
    seconds = Table("In memory: the peers' seconds", ["Peer"])
    plain = Table("In memory with lesser kernels: time over the peer's", ["Kernels", "Method"])
    for (rows, cols), kind in product(SHAPES, ("random", "smooth")):
        path, column = problems.basis(folder, kind, rows, cols), f"{rows} × {cols}, {kind}"
        peers: dict[str, Entry] = {peer: (name, {"path": path}) for peer, name in LAPACK.items()}
        for peer, share in PRODUCT_SHARES.items():
            peers[f"{peer}'s product"] = "one_product", {"path": path, "cols": int(share * cols)}
        runs = race(peers | _ours(path, TARGETS), 2 * repeats - 1 if rows < 10**5 else repeats)
        for peer in peers:
            seconds.put([peer], column, f"{runs[peer]['seconds']:.3g}")
        for method, (peer, target) in TARGETS.items():
            ratios.put([f"`{method}`", peer, str(target)], column, over(runs, method, peer, target))
            floors.put([f"`{method}`"], column, over(runs, method, f"{peer}'s product"))
        for kernels in _lesser_kernels():
            for method, run in race(_ours(path, KERNEL_METHODS, kernels), 1).items():
                require_same_indices(runs[method], run)
                ratio = Ratio(run["seconds"], runs[TARGETS[method][0]]["seconds"])
                plain.put([kernels, f"`{method}`"], column, ratio)
    yield from (ratios, floors, seconds, plain)

    table = Table("In memory: time over other libraries'", ["Method", "Peer"])
    path = problems.basis(folder, "random", *SHAPES[0])
    for method, (peer, name) in SLOW_PEERS.items():
        runs = race(_ours(path, [method]) | {peer: (name, {"path": path})}, 1)
        table.put(
            [f"`{method}`", peer], "{} × {}, random".format(*SHAPES[0]), over(runs, method, peer)
        )
    yield table


def cur(folder: Path, repeats: int) -> Iterator[Table]:
    table = Table("`cur` in memory", ["Matrix", "k", "Peer", "Target"])
    for rows, cols, dtype, k, peer, target in FACTORIZATIONS:
        options = {"path": problems.dense(folder, rows, cols, dtype), "k": k, "errors": ["fro"]}
        entries = {peer: (CUR_PEERS[peer], options), "cur": ("cur_in_memory", options)}
        runs = race(entries, 2 * repeats - 1)
        cells = {
            "Time over the peer's": over(runs, "cur", peer, target),
            "Frobenius error": f"{runs['cur']['errors'][0]:.4f}",
            "The peer's error": f"{runs[peer]['errors'][0]:.4f}",
        }
        table.add([f"{rows} × {cols}, {dtype}", str(k), peer, str(target)], cells)
    yield table
