"""Running the cases of a job."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from .._errors import AllocationError, InputError, NotDefiniteError
from .._formats import storage
from .._jobfile.parser import Case
from .._output import tables
from .._output.folder import Folder
from .._results.result import Solution
from . import physics
from .case import CaseRun, Shared, Summary

EXPECTED = (InputError, ArithmeticError, OSError)
"""The errors that reach every rank alike."""


def exit_code(error: BaseException) -> int:
    if isinstance(error, AllocationError):
        return 1
    return 2 if isinstance(error, InputError) else 4 if isinstance(error, NotDefiniteError) else 1


def failure(message: str, code: int) -> Summary:
    blank = {"eigenvalues": [], "residuals": [], "converged": False, "iterations": 0}
    return {"format_version": storage.FORMAT_VERSION, **blank, "error": message, "exit_code": code}


def _described(case: Case) -> Summary:
    momentum = {} if case.q_index is None else {"q_index": case.q_index}
    return {"name": case.name, "label": case.job.problem.name, "swept": case.swept, **momentum}


@dataclass
class Runner(Shared):
    """Runs the cases of a job in order, and collects their summaries."""

    def __post_init__(self) -> None:
        self._previous: Solution | None = None

    def run(self, cases: list[Case]) -> Summary:
        job = cases[0].job
        self.stopper.wall_time = job.checkpoint.wall_time
        if job.output.directory is None:
            return self._run_list(cases, None, [None] * len(cases)) if cases[0].name else self._run_case(cases[0], None)
        root = Folder(self.comm, Path(job.output.directory))
        folders = [Folder(self.comm, root.path / case.name) for case in cases if case.name]
        try:
            with root.claimed():
                self._prepare(root, folders, job.output.overwrite)
                return self._run_list(cases, root, folders) if folders else self._run_case(cases[0], root)
        finally:
            for folder in (root, *folders) if self.comm.rank == 0 else ():
                if words := folder.replaced_words():
                    self.progress.say(words)

    def _prepare(self, root: Folder, folders: list[Folder], overwrite: bool) -> None:
        """Every folder is checked before any is changed, and all before the first case runs."""
        steps = [Folder.require_held if self.resume or overwrite else Folder.require_unused]
        for step in steps + [Folder.set_aside] * (overwrite and not self.resume):
            for folder in (root, *folders):
                with nullcontext() if folder is root else folder.claimed():
                    step(folder)

    def _run_list(self, cases: list[Case], root: Folder | None, folders: Sequence[Folder | None]) -> Summary:
        summaries = [failure("not started", 3) | _described(case) for case in cases]
        overview = self._write_overview(root, summaries)
        for index, (case, folder) in enumerate(zip(cases, folders, strict=True)):
            if index and self.stopper.poll(self.comm)[0]:
                break
            self.progress.say(f"case {case.name} ({index + 1} of {len(cases)})")
            try:
                with folder.claimed() if folder else nullcontext():
                    summary = self._run_case(case, folder)
            except EXPECTED as error:
                self.progress.say(f"error: {error}")
                summary = failure(str(error), exit_code(error))
            summaries[index] = summary | _described(case)
            overview = self._write_overview(root, summaries)
        for warning in overview["warnings"]:
            self.progress.say(f"warning: {warning}")
        if root and overview["exit_code"] == 0:
            root.discard_replaced()
        if root and overview["exit_code"] == 3 and self.resumption:
            self.progress.say(f"to continue, run: {self.resumption.command}")
        return overview

    def _run_case(self, case: Case, folder: Folder | None) -> Summary:
        run = CaseRun(self, case.job, folder)
        previous, self._previous = self._previous, None
        if self.resume and (earlier := run.resume()) is not None:
            return earlier
        summary, result = run.solve(previous)
        self._previous = result if case.q_index is None else None  # the states at one q say nothing of the next
        return summary

    def _write_overview(self, root: Folder | None, summaries: list[Summary]) -> Summary:
        codes = {summary["exit_code"] for summary in summaries}
        overview = {
            "format_version": storage.FORMAT_VERSION,
            **{key: [summary[key] for summary in summaries] for key in ("eigenvalues", "residuals")},
            "converged": all(summary["converged"] for summary in summaries),
            "iterations": sum(summary["iterations"] for summary in summaries),
            # Work that can be continued comes first, so that a batch script resubmits it.
            "exit_code": next(code for code in (3, 1, 2, 4, 0) if code in codes),
            "warnings": physics.mixed_corrections(summaries),
            "cases": summaries,
        }
        if root is None:
            return overview
        try:
            root.require_held()
            if resumption := self.resumption:
                self.comm.on_root(lambda: resumption.write_job(root.path))
            self.comm.on_root(lambda: tables.write_summary(root.path, overview))
        except (OSError, InputError) as error:
            self.progress.say(message := f"error: the summary could not be saved: {error}")
            return overview | {"error": message.removeprefix("error: "), "exit_code": overview["exit_code"] or 1}
        return overview
