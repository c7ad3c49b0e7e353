"""./reproduce.sh bench [PART ...] [--out DIR]"""

import argparse
import json
import os
import platform
import sys
from importlib.metadata import PackageNotFoundError, version
from itertools import chain
from pathlib import Path

import mpnb
from tests.benchmarks import report
from tests.benchmarks import resources as jobs
from tests.benchmarks.cases import KINKED, SMOOTH, fastest


def curves(cases):
    from tests.benchmarks.accuracy import linear_runs, our_runs, peer_runs

    results = {title: [] for title in cases}
    for title, case in cases.items():
        for run in chain(our_runs(case), linear_runs(case), peer_runs(case)):
            results[title].append(run)
            figures = f"{run['nodes']} nodes an axis, {run['seconds']:.3g} s, {run['sup']:.2e}"
            print(f"{title}, {run['solver']}: {figures}", file=sys.stderr)
    return results


def start(kinked):
    """Whole processes, at the settings that met each goal. The compile cache is full by now."""
    from tests.benchmarks.weno import LEVELS

    results = {}
    for title, runs in kinked.items():
        ours, peer = (fastest(runs, s, KINKED[title].goal) for s in (["tangent"], report.PEER))
        level = next(level for level, name in LEVELS.items() if name == peer["solver"])
        calls = {
            "hj_reachability": (jobs.start_peer, title, peer["nodes"], level),
            "By hand": (jobs.start_ours, title, ours["nodes"], ours["steps"]),
            "`tol=` alone": (jobs.start_automatic, title),
        }
        results[title] = {k: jobs.in_new_process(*c)["process_seconds"] for k, c in calls.items()}
    return results


def resources():
    calls = {
        "product": [jobs.product],
        "scaling": [jobs.scaling],
        "4-D": [jobs.four_dimensions],
        "paper": [jobs.paper_in_two_dimensions],
    }
    return {name: jobs.in_new_process(*call) for name, call in calls.items()}


def main():
    parts = ["kinked", "smooth", "resources"]
    parser = argparse.ArgumentParser(usage=__doc__, description="Time the solver and its peers.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"), metavar="DIR")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    try:
        names = "mpnb", "numpy", "numba", "jax", "hj-reachability", "tropical-gemm"
        versions = ", ".join(f"{name} {version(name)}" for name in names)
    except PackageNotFoundError as error:
        parser.error(f"{error.name} is missing; ./reproduce.sh bench installs the peers")
    options.out.mkdir(parents=True, exist_ok=True)
    mpnb.settings.progress = False

    results, wanted = {"kinked": {}, "smooth": {}}, options.parts or parts
    if "kinked" in wanted:
        results["kinked"] = curves(KINKED)
        results["start"] = start(results["kinked"])
    if "smooth" in wanted:
        results["smooth"] = curves(SMOOTH)
    if "resources" in wanted:
        results["resources"] = resources()

    (options.out / "benchmarks.json").write_text(json.dumps(results, indent=1))
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    tables = [text for k, part in results.items() if part for text in getattr(report, k)(part)]
    text = "\n".join([f"{machine}; {versions}.\n", *tables])
    (options.out / "benchmarks.md").write_text(text, encoding="utf-8")
    if results["kinked"] or results["smooth"]:
        report.draw(results, options.out / "benchmarks.png")
    print(f"{text}\nTables, figure and every run are in {options.out}")


if __name__ == "__main__":
    main()
