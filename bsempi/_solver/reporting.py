"""Words for a solve: the line of an iteration, the reason for stopping, and the view."""

from __future__ import annotations

from .._methods.task import Iteration, Outcome, Task
from .result import Solution


def progress_line(record: Iteration) -> str:
    return (
        f"iteration {record.iteration:4d}  residual {record.residual:8.2e}  "
        f"converged {record.converged}/{len(record.residuals)}  lowest {record.eigenvalues[0]:.12g}  "
        f"inner product {record.inner_product}"
    )


def reason(task: Task, outcome: Outcome, residual: float, converged: bool) -> str:
    where = f"after {outcome.iterations} iterations"
    if converged:
        return f"converged {where}" + (f", but {outcome.caveat}" if outcome.caveat else "")
    short = f"the largest residual is {residual:.1e}, and the tolerance {task.tol:.1e}"
    if residual <= task.tol:
        short = f"the residual {residual:.1e} meets the tolerance, but is not yet small beside the eigenvalues"
    if outcome.stopped == "iteration limit":
        return (
            f"stopped at the limit of {outcome.iterations} iterations: {short}. "
            "Raise max_iterations, or try another preconditioner"
        )
    if outcome.stopped != "stagnated":
        return f"stopped by {outcome.stopped} {where}: {short}"
    if outcome.residuals.normalized.max() < (10 if len(task.deflated) else 1000) * task.scale.noise:
        cause = f"Products with Ω are only accurate to about {task.scale.noise:.0e}"
    elif len(task.deflated):
        cause = "The deflated pairs may be less accurate than the tolerance"
    else:
        cause = "The preconditioner may be singular or a poor fit"
    return (
        f"stagnated {where}: the attainable residual is about {residual:.1e}, and the tolerance {task.tol:.1e}. {cause}"
    )


def view(problem: object, result: Solution) -> str:
    lines = [
        f"bsempi: {problem!r}",
        f"  {result.message}",
        f"  ran: {result.method}; preconditioner: {result.preconditioner}",
    ]
    for title, values in (("options", result.options), ("counts", result.counts)):
        lines.append(f"  {title}: " + ", ".join(f"{key} = {value}" for key, value in values.items()))
    lines.append("  seconds: " + ", ".join(f"{key} = {value:.3g}" for key, value in result.timings.items()))
    return "\n".join(lines)
