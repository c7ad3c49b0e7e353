from mpnb._checks import count_steps
from mpnb.solution import Solution


def solve(problem, method, dt):
    steps = count_steps(problem.horizon, dt)
    field = method._solve(problem, steps)
    return Solution(
        field,
        problem,
        problem.horizon,
        problem.sense,
        type(method).__name__,
        {"dt": problem.horizon / steps},
    )
