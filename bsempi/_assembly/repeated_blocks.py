"""Ω and H each hold A and B twice. Comparing the two copies, and saying what it means when they differ."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .block_order import require_stacked_halves
from .structure import MOST_DEFECT_TO_REPAIR, MOST_DEFECT_UNASKED, OR_GENERAL, Diagnosis, StructureCheck
from .symmetry import Entry, largest_entry, magnitude


class RepeatedBlocks:
    """Averages the upper and the lower copy of A and B while their rows are read, and then judges the difference."""

    def __init__(self, n: int, sign: float) -> None:
        """`sign` is 1 for Ω and −1 for H."""
        self._n, self._sign, self._worst = n, sign, [Entry(), Entry()]
        self._diagonals = [np.zeros((2, 0))]
        self._sizes = np.zeros((2, 3, 2))
        """For A and B: the largest real and imaginary part of the upper copy, the lower one, and their mean."""

    def means(self, quarters: tuple[Any, ...], start: int, name: str) -> list[Any]:
        """Of some rows of the four quarters."""
        n, means = self._n, []
        if quarters[0].shape[0]:
            self._diagonals.append(np.array([quarters[at].diagonal(start).real for at in (0, 3)]))
        for at, upper in enumerate(quarters[:2]):
            lower = self._sign * quarters[3 - at].conj()
            with np.errstate(invalid="ignore"):
                means.append(mean := (upper + lower) / 2)
            self._sizes[at] = np.maximum(self._sizes[at], [_parts(copy) for copy in (upper, lower, mean)])
            if not np.isfinite(self._sizes).all():
                raise InputError(f"{name} holds NaN or infinity")
            worst = largest_entry(upper - lower, n + start, n * (1 - at), above=self._worst[at].size)
            self._worst[at] = max(self._worst[at], worst)
        return means

    def judge(self, name: str, check: StructureCheck, *, transposed: bool) -> list[int]:
        """Collective. Returns the blocks that have only one copy, and whose mean must be doubled."""
        n, sizes = self._n, np.max(check.comm.collect(self._sizes), axis=0)
        defects = [max(theirs) for theirs in zip(*check.comm.collect(self._worst), strict=True)]
        if transposed:
            defects = [Entry(size, n + column % n, column // n * n + row - n) for size, row, column in defects]
        scale, copies = float(sizes.max()), sizes[:, :2].max(axis=2)
        if scale and sizes[:, 2].max() <= MOST_DEFECT_UNASKED * scale / 2:
            given, wanted, flag = ("H", "Ω", "hamiltonian") if self._sign > 0 else ("Ω", "H", "omega")
            raise InputError(
                f"{name} looks like {given} given as {wanted}: its lower half has the wrong sign. "
                f"Use Problem.from_{flag} or --{flag}"
            )
        if self._sign < 0:
            upper, lower = np.hstack(self._diagonals)
            require_stacked_halves(check.comm, upper, lower, name)
        lone = [
            at
            for at in (0, 1)
            if copies[at].min() == 0 < copies[at].max() and max(defects)[0] > MOST_DEFECT_UNASKED * scale
        ]
        averaged = max((defects[at] for at in (0, 1) if at not in lone), default=Entry())
        too_far = averaged.size > MOST_DEFECT_TO_REPAIR * scale
        form = "[[A, B], [B̄, Ā]]" if self._sign > 0 else "[[A, B], [−B̄, −Ā]]"
        worst = averaged if too_far else max(defects)
        check.judge(f"{name} is not of the form {form}", worst, scale, _diagnosis(sizes, lone, too_far))
        return lone


def _parts(matrix: Any) -> tuple[float, float]:
    return magnitude(matrix.real), magnitude(matrix.imag) if matrix.dtype.kind == "c" else 0.0


def _diagnosis(sizes: Any, lone: list[int], too_far: bool) -> Diagnosis:
    cancelled = (sizes[:, 0] > MOST_DEFECT_UNASKED * sizes.max()) & (sizes[:, 2] <= MOST_DEFECT_UNASKED * sizes[:, 0])
    for at, part in np.argwhere(cancelled):
        fault = "is not conjugated" if part and not cancelled[at, 0] else "has the wrong sign"
        check = f"Check how the matrix was made, and its order. {OR_GENERAL}"
        return Diagnosis(f"The lower copy of {'AB'[at]} {fault}. {check}", None)
    if too_far:
        return Diagnosis(f"Its two halves describe different problems. {OR_GENERAL}", None)
    if 0 in lone:
        return Diagnosis("Only half of the matrix is filled. ", "completing it from that half")
    if lone:
        return Diagnosis("Only one triangle is stored. ", "mirroring that triangle")
    return Diagnosis(f"{OR_GENERAL}. ", "averaging its two halves")
