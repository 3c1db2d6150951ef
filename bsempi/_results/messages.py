"""Words for a solve: the line of an iteration, the reason for stopping, and the view."""

from __future__ import annotations

from .._kernels.stacks import Array
from .._methods.eigenpairs import Reason
from .._methods.run import Iteration, Run
from .._parallel.machine import readable_size
from .._pencil.pencil import Pencil
from .._plan.memory import memory_of
from .._plan.plan import Plan
from .._plan.words import steps_of
from .result import Solution

_LEVEL_WIDTH = 1e-8  # States within this share of the unit of energy are reported as copies of one level.


def progress_line(record: Iteration) -> str:
    lowest = record.eigenvalues[0] if len(record.eigenvalues) else float("nan")
    return (
        f"iteration {record.iteration:4d}  residual {record.residual:8.2e}  "
        f"converged {record.converged}/{len(record.residuals)}  lowest {lowest:.12g}"
    )


def ending(pencil: Pencil, run: Run, reason: Reason, residual: float, tol: float) -> str:
    after = f"after {run.iterations} iterations"
    short = f"the largest residual is {residual:.1e}, and the tolerance {tol:.1e}"
    if residual <= tol:
        short = f"the residual {residual:.1e} meets the tolerance, but it is not yet certain that no root is missing"
    stall = f"stagnated {after}: the attainable residual is about {residual:.1e}, and the tolerance {tol:.1e}"
    match reason:
        case Reason.CONVERGED:
            return f"converged {after}"
        case Reason.ITERATION_LIMIT:
            advice = "Raise max_iterations, or try another preconditioner"
            return f"stopped at the limit of {run.iterations} iterations: {short}. {advice}"
        case Reason.STOPPED:
            return f"stopped by {run.stopped_by} {after}: {short}"
        case Reason.FLOOR:
            return f"{stall}. Products with Ω are only accurate to about {pencil.scale.noise:.0e}"
        case Reason.STAGNATED if residual <= tol:
            return f"stagnated {after}: {short}. Try another preconditioner"
        case Reason.STAGNATED if len(pencil.deflated):
            return f"{stall}. The deflated states may be less accurate than the tolerance"
    return f"{stall}. The preconditioner may be singular or a poor fit"


def plan(chosen: Plan) -> str:
    parts = memory_of(chosen).items()
    memory = ", ".join(f"{name.replace('_', ' ')} {readable_size(size)}" for name, size in parts if size)
    steps = (f"  {number}. {step}" for number, step in enumerate(steps_of(chosen), start=1))
    return "\n".join(["bsempi: the plan is to", *steps, f"  memory of a rank beside the problem: {memory}"])


def uncertain(doubt: float) -> str:
    return f"; but rounding leaves the eigenvalues uncertain by up to {doubt:.1e}" if doubt else ""


def cut_level(pencil: Pencil, theta: Array, following: float) -> str:
    if not len(theta) or abs(following - theta.max()) > _LEVEL_WIDTH * pencil.scale.unit(theta.max()):
        return ""
    return "; the highest level has more copies than nev takes"


def set_aside(count: int | None, above: float | None) -> str:
    return "" if count is None else f"; {count} mode(s) at or below {above:g} were set aside"


def negative_roots(eigenvalues: Array) -> list[str]:
    """The warning about them, if there are any."""
    count = int((eigenvalues < 0).sum())
    finding = f"{count} Tamm–Dancoff root(s) are negative, the lowest {eigenvalues.min(initial=0.0):.6g}"
    return [f"{finding}: the reference state is unstable, and a state below it exists"] if count else []


def view(problem: object, result: Solution) -> str:
    lines = [
        f"bsempi: {problem!r}",
        f"  {result.message}",
        f"  ran: {result.method}; preconditioner: {result.preconditioner}",
        *(f"  learned on the way: {finding}" for finding in result.learned),
    ]
    for title, values in (("options", result.options), ("counts", result.counts)):
        lines.append(f"  {title}: " + ", ".join(f"{key} = {value}" for key, value in values.items()))
    lines.append("  seconds: " + ", ".join(f"{key} = {value:.3g}" for key, value in result.timings.items()))
    return "\n".join(lines)
