"""Error against time, for tangent elements and the two baselines."""

from functools import partial

from tests.benchmarks import linear, weno
from tests.benchmarks.cases import KINKED, timed

PATIENCE = 30  # seconds; a solver tries no finer grid after a solve this long


def peer_runs(case):
    """Each of the peer's accuracy levels on finer and finer grids, until it meets the goal.

    A level is dropped once it is slower than one that has met it.
    """
    record = PATIENCE
    for level, name in weno.LEVELS.items():
        for nodes in case.weno_nodes:
            solve = weno.prepare(case, nodes, level)
            compiling, _ = timed(partial(solve, 1e-6), 0)
            seconds, values = timed(solve)
            run = {"solver": name, "nodes": nodes, "seconds": seconds, "compiling": compiling}
            run |= case.errors(case.axes(nodes), values)
            if run["sup"] <= case.goal and case.title in KINKED:  # this time counts: take the best
                run["seconds"] = min(seconds, timed(solve, 2 * seconds)[0])
                record = min(record, run["seconds"])
            yield run
            if seconds >= record:
                break


def our_runs(case):
    """Tangent elements with their own curvature, with a fixed one, and with nothing picked."""
    case.tangent(*case.ladder[0])
    for nodes, steps in case.ladder:
        for solver, c in ("tangent", None), ("tangent, fixed c", 0.5):
            seconds, solution = timed(partial(case.tangent, nodes, steps, c))
            run = {"solver": solver, "nodes": nodes, "steps": steps, "seconds": seconds}
            yield run | case.solution_errors(solution)
    if case.title in KINKED:
        seconds, solution = timed(case.automatic, 5)
        run = {"solver": "automatic", "nodes": solution._field.lattice.shape[0]}
        run |= {"steps": solution.settings["steps"], "seconds": seconds}
        yield run | case.solution_errors(solution) | {"estimate": solution.error_estimate}


def linear_runs(case):
    """Linear interpolation on our ladder, and then on finer grids with the same steps.

    Where tangent elements refine their controls, it gets a dense sample instead.
    """
    linear.solve(case.problem, *case.ladder[0], case.samples)
    rungs = list(case.ladder)
    if case.title in KINKED:
        limit = 350 if case.problem.states.dim == 2 else 60
        rungs += [(k * (n - 1) + 1, steps) for k in (2, 4, 8, 16) for n, steps in case.ladder[:3]]
        rungs = [rung for rung in dict.fromkeys(rungs) if rung[0] < limit]
    for nodes, steps in rungs:
        solve = partial(
            linear.solve, case.problem, nodes, steps, case.samples if case.title in KINKED else 201
        )
        seconds, values = timed(solve, 0.5)
        run = {"solver": "linear", "nodes": nodes, "steps": steps, "seconds": seconds}
        yield run | case.errors(case.axes(nodes), values)
