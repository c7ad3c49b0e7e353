"""The tables and the figure, from the measurements."""

import math

from tests.benchmarks.cases import KINKED, SMOOTH, fastest

PEER = ("WENO5", "WENO3", "ENO2", "upwind")


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def _setting(run):
    if run is None:
        return "not reached"
    how = run["solver"] if run["solver"] in PEER else f"{run['steps']} steps"
    return f"{run['seconds']:.2g} s ({run['nodes']}, {how})"


def _ratio(slow, fast):
    return slow["seconds"] / fast["seconds"] if slow and fast else math.nan


def kinked(results):
    """Time to the goal, the same between nodes and without the elements, and mean errors."""
    main, other, means, leads = [], [], [], []
    for title, runs in results.items():
        goal = KINKED[title].goal
        peer, ours, automatic = (fastest(runs, s, goal) for s in (PEER, ["tangent"], ["automatic"]))
        leads.append(_ratio(peer, ours))
        row = [title, f"{goal:g}", _setting(peer), _setting(ours), f"{leads[-1]:.0f}"]
        main.append([*row, _setting(automatic), f"{_ratio(peer, automatic):.1f}"])
        rivals = fastest(runs, ["tangent, fixed c"], goal), fastest(runs, ["linear"], goal)
        other.append(
            [title, *map(_setting, (fastest(runs, ["tangent"], goal, "between"), *rivals))]
        )
        if peer and ours:
            level = fastest(runs, PEER, ours["mean"], "mean")
            means.append([title, f"{peer['mean']:.1e}", f"{ours['mean']:.1e}", _setting(level)])
    header = ["Problem", "Goal", "hj_reachability", "By hand", "Ratio", "`tol=` alone", "Ratio"]
    return [
        _table(header, main),
        f"The geometric mean of the first ratio is {math.prod(leads) ** (1 / len(leads)):.0f}.\n",
        _table(["Problem", "Ours, between nodes too", "Fixed c", "Linear interpolation"], other),
        _table(["Mean error", "hj_reachability", "Ours", "Its time to our mean error"], means),
    ]


def smooth(results):
    rows = []
    for title, runs in results.items():
        goal = SMOOTH[title].goal
        solvers = PEER, ["tangent"], ["tangent, fixed c"], ["linear"]
        row = [title, f"{goal:g}"]
        for names in solvers:
            least = min(run["sup"] for run in runs if run["solver"] in names)
            row.append(
                _setting(fastest(runs, names, goal)) if least <= goal else f"best {least:.1e}"
            )
        rows.append(row)
    header = ["Problem", "Goal", "hj_reachability", "Ours", "Fixed c", "Linear interpolation"]
    return [_table(header, rows)]


def start(results):
    rows = [[title, *(f"{s:.1f} s" for s in times.values())] for title, times in results.items()]
    return [_table(["New process", *next(iter(results.values()))], rows)]


def resources(results):
    product, sizes, four, paper = (results[k] for k in ("product", "scaling", "4-D", "paper"))
    rows = [
        [
            "`algebra.matmul`, n = 1024",
            f"{product['ours']:.3f} s against tropical-gemm's {product['peer']:.3f} s: "
            f"{product['peer'] / product['ours']:.1f} times faster",
            f"{product['matrices']:.1f} matrices",
        ]
    ]
    for name in "nodes", "steps":
        time, memory = (sizes[name][k] / sizes["base"][k] for k in ("seconds", "bytes"))
        rows.append([f"Ten times the {name}", f"{time:.1f} times", f"{memory:.1f} times"])
    rows += [
        [
            "4-D, 41⁴ nodes, 5 controls, 10 steps",
            f"{four['seconds']:.0f} s, for an error of {four['sup']:.2g}",
            f"{(four['peak'] - four['stored']) / 1e9:.2f} GB, "
            f"and {four['stored'] / 1e9:.2f} GB of stored steps",
        ],
        [
            "The paper's method in 2-D, 10⁴ × 10⁴, 20 steps",
            f"{paper['seconds']:.0f} s, for an error of {paper['sup']:.2g}",
            f"{paper['peak'] / 1e9:.2f} GB",
        ],
    ]
    return [_table(["Measure", "Time", "Peak memory"], rows)]


def draw(results, path):
    """Error against time. A solver's curve joins its runs that no other of its runs beats."""
    import matplotlib.pyplot as plt

    from mpnb import plots

    panels = [(*item, error) for error in ("sup", "mean") for item in results["kinked"].items()]
    panels += [(*item, "sup") for item in results["smooth"].items()]
    curves = {
        "hj_reachability": (PEER, plots.ERROR, "s-"),
        "linear interpolation": (["linear"], plots.TESTS, "^-"),
        "tangent, fixed c": (["tangent, fixed c"], plots.ELEMENTS, "v:"),
        "tangent": (["tangent"], plots.APPROXIMATION, "o-"),
        "tol= alone": (["automatic"], plots.APPROXIMATION, "*"),
    }
    plots.use_style()
    rows = len(panels) // 3
    figure, axes = plt.subplots(rows, 3, figsize=(10, 2.7 * rows + 0.4))
    for ax, (title, runs, error) in zip(axes.flat, panels, strict=True):
        for label, (solvers, colour, style) in curves.items():
            front = []
            for point in sorted((r["seconds"], r[error]) for r in runs if r["solver"] in solvers):
                if not front or point[1] < front[-1][1]:
                    front.append(point)
            if front:
                size = 11 if style == "*" else 4
                ax.loglog(*zip(*front, strict=True), style, color=colour, ms=size, label=label)
        if error == "sup":
            ax.axhline((KINKED | SMOOTH)[title].goal, color="0.7", linewidth=0.8, label="goal")
        ax.set(title=title, xlabel="seconds", ylabel=f"{error.replace('sup', 'largest')} error")
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(path)
