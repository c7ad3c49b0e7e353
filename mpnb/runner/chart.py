"""The plot of a sweep: each numerical result against the first swept parameter."""

import io
import warnings
from typing import Any

from mpnb.runner.job import Record
from mpnb.runner.report import MARK, pairs

__all__ = ["chart"]

_PANELS, _LEGEND = 6, 12  # at most so many results, and so many lines with a legend


def _real(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _text(value: object) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return str(value).replace("$", r"\$")


def draw(records: list[Record], axes: dict[str, list[Any]]) -> Any:
    """One panel a result, and one line for each combination of the other parameters."""
    from matplotlib.figure import Figure

    varied = [name for name in axes if len(axes[name]) > 1] or list(axes)[:1]
    across = next((name for name in varied if all(map(_real, axes[name]))), varied[0])
    numeric = all(map(_real, axes[across]))
    results = [record["results"] for record in records]
    names = list(dict.fromkeys(name for r in results for name in r if _real(r[name])))
    names = sorted(names, key=lambda name: name != "sup_error")[:_PANELS]
    if not names:  # the notebook records no number
        names, results = ["seconds"], [{"seconds": record["seconds"]} for record in records]

    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(1 + 4.2 * columns, 3.6 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        lines: dict[str, list[tuple[Any, float]]] = {}
        for record, result in zip(records, results, strict=True):
            if _real(result.get(name)):
                given = record["parameters"]
                label = pairs({other: given[other] for other in varied if other != across})
                x = given[across] if numeric else _text(given[across])
                lines.setdefault(label, []).append((x, result[name]))
        ax = figure.add_subplot(rows, columns, place, xlabel=_text(across), ylabel=_text(name))
        for label, points in lines.items():
            x, y = zip(*(sorted(points) if numeric else points), strict=True)
            ax.plot(x, y, "o-" if numeric else "o", label=_text(label))
        xs, ys = zip(*(point for points in lines.values() for point in points), strict=True)
        if numeric and 0 < 3 * min(xs) < max(xs):
            ax.set_xscale("log")
        if numeric and len(set(xs)) <= 8:
            ax.set_xticks(sorted(set(xs)), [f"{x:.4g}" for x in sorted(set(xs))])
            ax.set_xticks([], minor=True)
        if 0 < 3 * min(ys) < max(ys):
            ax.set_yscale("log")
        ax.grid(alpha=0.3)
        if place == 1 and len(varied) > 1 and len(lines) <= _LEGEND:
            ax.legend(fontsize="small")
    figure.suptitle(_text(records[0]["notebook"]))
    return figure


def chart(records: list[Record], axes: dict[str, list[Any]]) -> dict[str, bytes]:
    """The plot as "png" and "pdf", or nothing if there are no records."""
    if not records:
        return {}
    figure, files = draw(records, axes), {}
    for kind in ("png", "pdf"):
        with warnings.catch_warnings(action="ignore"):  # letters that the font lacks
            figure.savefig(file := io.BytesIO(), format=kind, dpi=150, metadata={"Creator": MARK})
        files[kind] = file.getvalue()
    return files
