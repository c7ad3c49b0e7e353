"""Figures in one style. Each colour always means the same thing, and survives colour blindness."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from mpnb._checks import Array
from mpnb._steering import Trajectory

if TYPE_CHECKING:
    from mpnb.solution import Solution

__all__ = ["APPROXIMATION", "ELEMENTS", "ERROR", "EXACT", "OBSTACLE", "PATH", "TESTS"]
__all__ += ["compare", "use_style"]

# From the palette of Okabe and Ito.
EXACT, APPROXIMATION, ELEMENTS, TESTS = "#000000", "#0072B2", "#009E73", "#E69F00"
ERROR, PATH, OBSTACLE = "#D55E00", "#CC79A7", "#555555"


def use_style() -> None:
    """Make the notebooks' style Matplotlib's default."""
    plt.rcParams.update(
        {
            "figure.figsize": (7.0, 3.6),
            "figure.dpi": 90,
            "figure.constrained_layout.use": True,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlesize": "medium",
            "axes.prop_cycle": plt.cycler(color=[APPROXIMATION, TESTS, ELEMENTS, ERROR, PATH]),
            "legend.frameon": False,
            "legend.fontsize": "small",
            "image.cmap": "cividis",
        }
    )


def compare(
    solution: "Solution",
    x: ArrayLike | None = None,
    *,
    time_to_go: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Draw a 1-D solution with its problem's exact value, and the signed error on a second axes."""
    if solution.states.dim != 1 or solution.problem is None or solution.problem.exact is None:
        raise ValueError("compare needs a 1-D problem with exact=; use solution.plot() otherwise")
    points = solution._field.window._mesh(2001)[0] if x is None else np.ravel(x)
    if axes is None:
        axes = plt.subplots(2, sharex=True, height_ratios=[2, 1], figsize=(7, 4.4))[1]
    top, bottom = axes
    error = _curve(solution, top, points, time_to_go)
    bottom.axhline(0, color="0.8", linewidth=0.8)
    bottom.plot(points, error, color=ERROR, linewidth=1)
    bottom.set(xlabel="state $x$", ylabel="error $v_h - v$")
    top.set_xlabel("")
    figure = top.get_figure(root=True)
    assert figure is not None
    return figure


def _plot(
    solution: "Solution",
    ax: Axes | None,
    time_to_go: float | None,
    paths: Trajectory | Sequence[Trajectory],
    axes: tuple[int, int],
    at: ArrayLike | None,
) -> Axes:
    paths = [paths] if isinstance(paths, Trajectory) else list(paths)
    if not all(isinstance(path, Trajectory) for path in paths):
        raise ValueError(f"paths must come from solution.trajectory(x0), got {paths!r}")
    solution._position(time_to_go)
    window = solution._field.window
    if window.dim == 1:
        ax = ax or plt.subplots()[1]
        _curve(solution, ax, window._mesh(801)[0], time_to_go)
        for path in paths:  # where it starts and where it ends
            ends = np.ravel(path.states)[[0, -1]]
            heights = _values(solution, ends[None], time_to_go)
            ax.plot(ends, heights, ":o", color=PATH, markevery=[0])
        return ax

    if len(axes) != 2 or axes[0] == axes[1] or not set(axes) <= set(range(window.dim)):
        raise ValueError(f"axes must be two different numbers below {window.dim}, got {axes}")
    if at is None:
        at = paths[0].states[:, 0] if paths else (window.lower + window.upper) / 2
    state = solution._points("at", at)[0][:, :1]
    X, Y = np.meshgrid(*(np.linspace(window.lower[k], window.upper[k], 201) for k in axes))
    x = np.repeat(state, X.size, axis=1)
    x[list(axes)] = X.ravel(), Y.ravel()
    values = np.ma.masked_invalid(_values(solution, x, time_to_go).reshape(X.shape))

    ax = ax or plt.subplots(figsize=(5.6, 4.4), layout="constrained")[1]
    legend = []
    if values.count():
        levels = _levels(values.min(), values.max())
        filled = ax.contourf(X, Y, values.clip(levels[0], levels[-1]), levels, cmap="cividis")
        ax.figure.colorbar(filled, ax.inset_axes((1.04, 0, 0.05, 1)), label="value")
    blocked = np.zeros(X.shape, dtype=bool)
    if solution.problem is not None:
        clock = solution.horizon - (solution.horizon if time_to_go is None else time_to_go)
        blocked = ~solution.problem._model.allowed(x, clock).reshape(X.shape)
    if blocked.any():
        ax.contourf(X, Y, blocked, [0.5, 1.5], colors=[OBSTACLE], hatches=["//"])
        legend.append(Patch(facecolor=OBSTACLE, hatch="//", label="obstacle"))
    if (np.ma.getmaskarray(values) & ~blocked).mean() > 0.01:
        legend.append(Patch(facecolor="white", edgecolor="0.6", label="no feasible path"))
    for path in paths:
        line = path.states[list(axes)]
        jumps = np.abs(np.diff(line)) > window._width[list(axes), None] / 2  # across a period
        line = np.insert(line, np.flatnonzero(jumps.any(axis=0)) + 1, np.nan, axis=1)
        ax.plot(*line, "-o", color=PATH, linewidth=2, markevery=[0], mec="white", clip_on=False)
    if legend:
        below = ax.transAxes + ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)  # inches
        ax.legend(handles=legend, loc="upper center", ncols=2).set_bbox_to_anchor((0.5, 0), below)
    fixed = [f"$x_{k + 1}$ = {state[k, 0]:.3g}" for k in range(window.dim) if k not in axes]
    ax.set(xlabel=f"$x_{axes[0] + 1}$", ylabel=f"$x_{axes[1] + 1}$", title=", ".join(fixed))
    return ax


def _levels(low: float, high: float) -> Array:
    """Round contour levels. A sliver beyond the last one, such as -1e-4 for 0, gets no band."""
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return low + np.array([-0.5, 0.5]) * (abs(low) or 1)
    sliver = (high - low) / 200
    return np.array(MaxNLocator(14, steps=[1, 2, 2.5, 5]).tick_values(low + sliver, high - sliver))


def _values(solution: "Solution", x: Array, time_to_go: float | None) -> Array:
    return solution.value(x[0] if solution.states._scalar else x, time_to_go)


def _curve(solution: "Solution", ax: Axes, x: Array, time_to_go: float | None) -> Array | None:
    """Draw a 1-D value, and the exact one if it is known. Return the error if so."""
    values = _values(solution, x[None], time_to_go)
    ax.plot(x, values, color=APPROXIMATION, linewidth=2.2, label="approximation")
    ax.set(xlabel="state $x$", ylabel="value")
    if solution.problem is None or solution.problem.exact is None:
        return None
    time = solution.horizon if time_to_go is None else time_to_go
    exact = solution.problem._model.exact(x[None].astype(float), time)
    ax.plot(x, exact, "--", color=EXACT, linewidth=1.1, label="exact")
    ax.legend()
    with np.errstate(invalid="ignore"):
        return values - exact
