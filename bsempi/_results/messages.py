"""Words for a solve: the line of an iteration, the reason for stopping, and the view."""

from __future__ import annotations

from .._kernels.stacks import Array
from .._methods.request import Reason
from .._methods.run import Iteration, Run
from .._parallel.machine import readable_size
from .._pencil.pencil import Pencil
from .._strategy.forecast import Forecast
from .result import Solution

_DIRECT_STEPS = ("forming", "gathering", "factoring")
_IMPLIED = {
    "forming": _DIRECT_STEPS[:1],
    "dense": _DIRECT_STEPS[1:],
    "lanczos": _DIRECT_STEPS[1:],
    "shift-invert": _DIRECT_STEPS[1:],
}
_NAMES = {"as matrix": "forming"}
_ONE_LEVEL = 1e-8  # of the unit of energy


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
            return f"{stall}. The deflated pairs may be less accurate than the tolerance"
    return f"{stall}. The preconditioner may be singular or a poor fit"


def method(steps: list[str]) -> str:
    """The methods that ran, each with the direct steps that it took beyond those that its name implies."""
    stages: list[tuple[str, list[str]]] = []
    early: list[str] = []
    for step in steps:
        if step in _DIRECT_STEPS and stages:
            stages[-1][1].append(step)
        elif step in _DIRECT_STEPS:
            early.append(step)
        elif not stages or stages[-1][0] != _NAMES.get(step, step):
            stages.append((_NAMES.get(step, step), [] if stages else early))
    unsaid = (
        [step for step in _DIRECT_STEPS if step in taken and step not in _IMPLIED.get(name, ())]
        for name, taken in stages
    )
    return ", then ".join(
        name + f" ({', '.join(more)})" * bool(more) for (name, _), more in zip(stages, unsaid, strict=True)
    )


def plan(forecast: Forecast) -> str:
    memory = ", ".join(
        f"{name.replace('_', ' ')} {readable_size(size)}" for name, size in forecast.memory.items() if size
    )
    steps = (f"  {number}. {step}" for number, step in enumerate(forecast.steps, start=1))
    return "\n".join(["bsempi: the plan is to", *steps, f"  memory of a rank beside the problem: {memory}"])


def uncertain(doubt: float) -> str:
    return f"; but rounding leaves the eigenvalues uncertain by up to {doubt:.1e}" if doubt else ""


def cut_level(pencil: Pencil, theta: Array, following: float) -> str:
    if not len(theta) or abs(following - theta.max()) > _ONE_LEVEL * pencil.scale.unit(theta.max()):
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
    ]
    for title, values in (("options", result.options), ("counts", result.counts)):
        lines.append(f"  {title}: " + ", ".join(f"{key} = {value}" for key, value in values.items()))
    lines.append("  seconds: " + ", ".join(f"{key} = {value:.3g}" for key, value in result.timings.items()))
    return "\n".join(lines)
