"""What is done about a stored matrix that is only nearly structured: repair it and say so, or refuse it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._errors import InputError, StructureWarning
from .._kernels.stacks import EPS
from .._parallel.communicator import Communicator
from .symmetry import Distributed, Entry, magnitude

# A defect up to this share of the largest entry is noise of the file, and is repaired unasked.
MOST_DEFECT_UNASKED = 1e-4
MOST_DEFECT_TO_REPAIR = 1e-2  # A larger share is no noise, and an average would be another problem.
_MOST_SILENT_DEFECT = 1e-13  # A smaller share is only rounding, and is repaired without a warning.
OR_GENERAL = (
    "If the lower blocks of Ω or H are meant to be independent of the upper ones, as for magnons at one k or excitons "
    "of finite momentum, give the whole matrix with general=True (--general, or `general: true` in a job)"
)
_AVERAGING = "averaging both triangles"
_MIRRORING = {1: "mirroring the lower triangle", -1: "mirroring the upper triangle"}
_LIFETIMES = (
    "Its diagonal is complex, as it is when the transitions have lifetimes. bsempi needs a Hermitian A, so leave the "
    "imaginary parts out, and give the lines a broadening in the spectrum instead. "
)
_NOT_NOISE = (
    "That is too much to be noise. If only one triangle is right, set the other to zero, so that it can be mirrored. "
    "If the average of both is the problem that you mean, take it yourself. "
)


class Diagnosis(NamedTuple):
    """What a defect probably means, and how it can be repaired."""

    cause: str
    remedy: str | None
    """None where no repair would give the problem that was meant."""


@dataclass
class StructureCheck:
    """Judges the defects of one problem's matrices, and collects the warnings about them."""

    comm: Communicator
    repair: bool = False
    """Also average noise above `MOST_DEFECT_UNASKED`, and fill an empty triangle or half."""
    lower_counts: bool = False
    """The format defines the matrix by its lower triangle."""
    notes: list[str] = field(default_factory=list)

    def warn(self, note: str) -> None:
        self.notes.append(note)
        if self.comm.rank == 0:
            warnings.warn(note, StructureWarning, stacklevel=2)

    def judge(self, complaint: str, defect: Entry, scale: float, diagnosis: Diagnosis) -> None:
        """Raises, warns or lets pass."""
        if defect.size <= _MOST_SILENT_DEFECT * scale:
            return
        finding = (
            f"{complaint}: the worst entry, at row {defect.row + 1} and column {defect.column + 1} (from 1), is off "
            f"by {defect.size:.2e}, which is {defect.size / scale:.1e} of the largest entry"
        )
        cause, remedy = diagnosis
        if defect.size > MOST_DEFECT_UNASKED * scale and not (self.repair and remedy):
            advice = f"To repair it by {remedy}, pass repair=True (--repair, or `repair: true` in a job)"
            raise InputError(f"{finding}. {cause}{advice if remedy else ''}".strip())
        self.warn(f"{finding}. It was repaired by {remedy}")

    def symmetrize(self, matrices: list[Distributed]) -> None:
        """Makes each matrix exactly Hermitian or symmetric, or refuses it. NaN and infinity are refused too."""
        # The largest entry of a definite matrix is on its diagonal, which saves a pass over a sound one.
        scale = max(self.comm.max(magnitude(matrix.diagonal())) for matrix in matrices)
        defects = [matrix.defect(negligible=2 * EPS * scale) for matrix in matrices]
        if not all(defect.size <= 2 * EPS * scale < np.inf for defect in defects):
            scale = max(matrix.magnitude() for matrix in matrices)
        for matrix, defect in zip(matrices, defects, strict=True):
            if defect.size <= 2 * EPS * scale:
                continue
            large = defect.size > MOST_DEFECT_UNASKED * scale
            filled = matrix.only_triangle() if large else 0
            triangle = filled or int(self.lower_counts)
            diagnosis = _diagnose(matrix, defect, scale, filled) if large else Diagnosis("", _AVERAGING)
            diagnosis = diagnosis._replace(remedy=_MIRRORING[triangle]) if triangle else diagnosis
            wanted = "Hermitian" if matrix.hermitian and matrix.local.dtype.kind == "c" else "symmetric"
            if not (self.lower_counts and filled > 0):
                self.judge(f"{matrix.name} is not {wanted}", defect, scale, diagnosis)
            matrix.symmetrize(triangle)


def _diagnose(matrix: Distributed, defect: Entry, scale: float, filled: int) -> Diagnosis:
    """`filled` is 1 or −1 where only the lower or the upper triangle has entries."""
    if filled:
        return Diagnosis(f"Only the {'lower' if filled > 0 else 'upper'} triangle is stored. ", _MIRRORING[filled])
    if matrix.hermitian and matrix.defect(diagonal=False).size <= MOST_DEFECT_UNASKED * scale:
        return Diagnosis(
            _LIFETIMES, "dropping those imaginary parts" if defect.size <= MOST_DEFECT_TO_REPAIR * scale else None
        )
    if matrix.defect(not matrix.hermitian).size > MOST_DEFECT_UNASKED * scale:
        return (
            Diagnosis("", _AVERAGING) if defect.size <= MOST_DEFECT_TO_REPAIR * scale else Diagnosis(_NOT_NOISE, None)
        )
    if matrix.hermitian:
        return Diagnosis("It is symmetric rather than Hermitian: are A and B swapped? ", None)
    return Diagnosis("It is Hermitian rather than symmetric, but B must equal its plain transpose. ", None)
