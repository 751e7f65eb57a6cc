"""Draw overview.png and method.png from distdeim's own results: python docs/pictures/draw.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import distdeim

FOLDER = Path(__file__).parent


def draw_overview():
    """Rebuild a plume that is not among the snapshots from 40 of its values."""
    y, x = np.meshgrid(np.linspace(-1, 1, 200), np.linspace(0, 3, 300), indexing="ij")

    def plume(phase, width):
        centre = 0.2 * x * np.sin(3.2 * x - phase)
        return np.exp(-(((y - centre) / (width * (1 + 0.5 * x))) ** 2) - 0.15 * x).ravel()

    rng = np.random.default_rng(0)
    snapshots = np.column_stack(
        [plume(rng.uniform(0, 2 * np.pi), rng.uniform(0.13, 0.2)) for _ in range(300)]
    )
    points = distdeim.select(distdeim.svd(snapshots, 40), k=40, b=10)
    truth = plume(1.0, 0.16)
    rebuilt = points.interpolate(truth[points.indices])
    error = np.linalg.norm(rebuilt - truth) / np.linalg.norm(truth)

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.65), layout="constrained")
    titles = [
        f"A new field: {truth.size:,} values",
        f"The {len(points)} points that distdeim selects",
        f"Rebuilt from these: {error:.1%} error",
    ]
    colours = {"cmap": "Blues", "vmin": 0, "vmax": 1}
    for panel, field, title in zip(axes, [truth, truth, rebuilt], titles, strict=True):
        image = panel.imshow(field.reshape(x.shape), origin="lower", **colours)
        panel.set(title=title, xticks=[], yticks=[])
        if panel is axes[1]:
            image.set_alpha(0.2)
    rows, cols = np.unravel_index(points.indices, x.shape)
    axes[1].scatter(cols, rows, s=26, color="#d9480f", edgecolors="white", clip_on=False, zorder=3)
    figure.savefig(FOLDER / "overview.png", dpi=130)


def draw_method():
    """Show the basis vectors and the residual of three blocks of two columns."""
    x, mu = np.linspace(-1, 1, 600), np.linspace(1, np.pi, 60)
    waves = (1 - x[:, None]) * np.cos(np.outer(x + 1, np.pi * mu)) * np.exp(-np.outer(x + 1, mu))
    U = np.linalg.svd(waves, full_matrices=False).U
    selected = distdeim.select(U, k=6, b=2).indices

    figure, axes = plt.subplots(2, 3, figsize=(9, 4.4), sharex=True, layout="constrained")
    for step, (above, below) in enumerate(axes.T):
        j = 2 * step
        earlier, new, block = selected[:j], selected[j : j + 2], U[:, j : j + 2]
        residual = block - U[:, :j] @ np.linalg.solve(U[earlier, :j], block[earlier])
        above.plot(x, block)
        above.set(title=f"Step {step + 1}: columns {j + 1} and {j + 2}", xticks=[], yticks=[])
        below.plot(x, residual)
        below.set(yticks=[], xlabel="row")
        for panel in (above, below):
            panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        old = below.scatter(x[earlier], np.zeros(j), color="black", zorder=3)
        chosen = [below.axvline(x[row], color="crimson", linestyle="--") for row in new]
    axes[0, 0].set_ylabel("the block B")
    axes[1, 0].set_ylabel("its residual X")
    labels = ["rows selected earlier, where X is zero", "rows selected in this step"]
    figure.legend([old, chosen[0]], labels, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(FOLDER / "method.png", dpi=130)


if __name__ == "__main__":
    draw_overview()
    draw_method()
