"""Words for a solve: the line of an iteration, the reason for stopping, and the view."""

from __future__ import annotations

from .._kernels.stacks import Array
from .._methods.request import Reason
from .._methods.run import Iteration, Run
from .._pencil.pencil import Pencil
from .result import Solution

_DIRECT_STEPS = ("forming", "gathering", "factoring")


def progress_line(record: Iteration) -> str:
    return (
        f"iteration {record.iteration:4d}  residual {record.residual:8.2e}  "
        f"converged {record.converged}/{len(record.residuals)}  lowest {record.eigenvalues[0]:.12g}"
    )


def ending(pencil: Pencil, run: Run, reason: Reason, residual: float, tol: float, caveat: str) -> str:
    after = f"after {run.iterations} iterations"
    short = f"the largest residual is {residual:.1e}, and the tolerance {tol:.1e}"
    if residual <= tol:
        short = f"the residual {residual:.1e} meets the tolerance, but is not yet small beside the eigenvalues"
    stall = f"stagnated {after}: the attainable residual is about {residual:.1e}, and the tolerance {tol:.1e}"
    match reason:
        case Reason.CONVERGED:
            return f"converged {after}" + (f", but {caveat}" if caveat else "")
        case Reason.ITERATION_LIMIT:
            advice = "Raise max_iterations, or try another preconditioner"
            return f"stopped at the limit of {run.iterations} iterations: {short}. {advice}"
        case Reason.STOPPED:
            return f"stopped by {run.stopped_by} {after}: {short}"
        case Reason.FLOOR:
            return f"{stall}. Products with Ω are only accurate to about {pencil.scale.noise:.0e}"
        case Reason.STAGNATED if len(pencil.deflated):
            return f"{stall}. The deflated pairs may be less accurate than the tolerance"
    return f"{stall}. The preconditioner may be singular or a poor fit"


def method(steps: list[str]) -> str:
    """The methods that ran, each with the direct steps that it took beyond those that its name implies."""
    stages: list[tuple[str, list[str]]] = []
    for step in steps:
        if step in _DIRECT_STEPS and stages:
            stages[-1][1].append(step)
        elif not stages or stages[-1][0] != step:
            stages.append((step, []))
    return ", then ".join(name for name, _ in stages)


def set_aside(count: int | None, above: float | None) -> str:
    return "" if count is None else f"; {count} mode(s) at or below {above:g} were set aside"


def negative_roots(eigenvalues: Array) -> list[str]:
    """The warning about them, if there are any."""
    count = int((eigenvalues < 0).sum())
    finding = f"{count} Tamm–Dancoff root(s) are negative, the lowest {eigenvalues[0]:.6g}"
    return [f"{finding}: the reference state is unstable, and a state below it exists"] if count else []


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
