"""`attach`: our solver as `td.kernel()`, with PySCF's own settings."""

from __future__ import annotations

import inspect
import warnings
from typing import Any, ClassVar, cast

import numpy as np

from ..._errors import InputError, InstabilityWarning, NotDefiniteError
from ..._kernels.stacks import Array
from ..._results.messages import progress_line
from ..._solver.solve import solve
from ..._strategy.options import CHOICES, Options
from .response import Response, family_of, require_response
from .tdscf import fill


def attach(td: Any, **options: Any) -> Any:
    """Make `td.kernel()` use bsempi, also in the scanners, gradients and optimizers that are later made from `td`.

    What bsempi cannot solve, such as an unstable reference or a four-component object, gets one warning and is then
    solved by PySCF's own kernel.

    Parameters
    ----------
    td : a PySCF TDHF, TDDFT or TDA object
        It is changed in place, and returned.
    **options
        Those of `bsempi.solve`. They take precedence over `td.conv_tol` and `td.max_cycle`.

    Raises
    ------
    InputError
        If `td` is no response object, or an option is wrong.

    Examples
    --------
    >>> import bsempi.pyscf
    >>> from pyscf import gto, scf
    >>> mean_field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)).run()
    >>> energies, amplitudes = bsempi.pyscf.attach(mean_field.TDHF()).kernel(nstates=2)
    >>> len(energies)
    2
    """
    from pyscf import lib

    require_response(td)
    Options(**{key: value for key, value in options.items() if key in CHOICES}, nev=1).checked(available=1)
    inspect.signature(solve).bind_partial(**options)
    try:
        family_of(td)
    except InputError as reason:
        _hand_back(td, reason)
        return td
    td._bsempi_options = options
    if isinstance(td, Attached):
        return td
    # A subclass's own kernel stays in front, and reaches ours where it would have reached PySCF's.
    base = next(kind for kind in type(td).__mro__ if "kernel" in vars(kind) and kind.__module__.startswith("pyscf."))
    if type(td).kernel is vars(base)["kernel"]:
        return lib.set_class(td, (Attached, type(td)))
    td.__class__ = type(type(td).__name__, (type(td), lib.make_class((Attached, base))), {})
    return td


def _hand_back(td: Any, reason: Exception) -> None:
    if not getattr(td, "_bsempi_warned", False):
        td._bsempi_warned = True
        category = InstabilityWarning if isinstance(reason, NotDefiniteError) else UserWarning
        warnings.warn(f"bsempi leaves this problem to PySCF's own kernel: {reason}", category, stacklevel=3)


class Attached:
    """The mixin that replaces the `kernel` method of a PySCF object."""

    __name_mixin__ = "Bsempi"
    _keys: ClassVar[set[str]] = set()

    def kernel(self: Any, x0: Any = None, nstates: int | None = None) -> tuple[Any, Any]:
        try:
            return cast(tuple[Any, Any], self._bsempi_kernel(x0, nstates))
        except (InputError, NotDefiniteError) as reason:
            _hand_back(self, reason)
        self._bsempi_orbitals = None
        return cast(tuple[Any, Any], super().kernel(x0, nstates))  # type: ignore[misc]

    def _bsempi_kernel(self: Any, x0: Any, nstates: int | None) -> tuple[Any, Any]:
        from pyscf import lib

        log, clock = lib.logger.new_logger(self), (lib.logger.process_clock(), lib.logger.perf_counter())
        self.check_sanity()
        self.dump_flags()
        options = {"tol": self.conv_tol, "criterion": "absolute", "max_iterations": self.max_cycle}
        options |= {"raise_unconverged": False, "monitor": lambda record: log.debug(progress_line(record))}
        earlier, orbitals = getattr(self, "_bsempi_orbitals", None), []

        def start(response: Response, index: int) -> tuple[Array, Array] | None:
            if x0 is not None:
                return _given(response, x0[index] if response.with_k else x0)
            if not isinstance(self, lib.SinglePointScanner) or response.with_k:
                return None
            orbitals.extend(response.orbitals())
            return _carried_over(response, self.xy, earlier, self._scf.get_ovlp()) if earlier and self.xy else None

        wanted = self.nstates if nstates is None else nstates
        result = fill(self, wanted, options | self._bsempi_options, keep_negative=False, start=start)
        self._bsempi_orbitals = orbitals
        log.info("bsempi %s", result.message)
        if self.chkfile:
            lib.chkfile.save(self.chkfile, "tddft/e", self.e)
            lib.chkfile.save(self.chkfile, "tddft/xy", self.xy)
        log.timer("bsempi", *clock)
        self._finalize()
        return self.e, self.xy


def _flat(value: Any) -> Array:
    return np.concatenate([*map(_flat, value)]) if isinstance(value, (tuple, list)) else np.ravel(value)


def _halves(response: Response, rows: Array) -> tuple[Array, Array]:
    X, Y = rows[:, : response.size], rows[:, response.size :]
    return X[:, response.allowed].T, (Y if Y.shape == X.shape else 0 * X)[:, response.allowed].T


def _given(response: Response, x0: Any) -> tuple[Array, Array]:
    """Rows of X or of [X, Y], as PySCF takes them, or an earlier `td.xy`."""
    rows = np.array([*map(_flat, x0)])
    if rows.ndim != 2 or not (
        response.size <= rows.shape[1] <= response.size + 2 or rows.shape[1] == 2 * response.size
    ):
        raise InputError(f"x0 must have rows of {response.size} or {2 * response.size} amplitudes, not {rows.shape}")
    return _halves(response, rows)


def _carried_over(response: Response, states: Any, earlier: Any, overlap: Array) -> tuple[Array, Array] | None:
    """From one geometry to the next, orbitals change their signs and their order."""
    pairs = [
        (old, new) for spin in zip(earlier, response.orbitals(), strict=True) for old, new in zip(*spin, strict=True)
    ]
    if any(old.shape != new.shape for old, new in pairs):
        return None
    changes = [old.conj().T @ overlap @ new for old, new in pairs]

    def moved(half: Any, conjugated: bool) -> Array:
        channels = zip(half if response.unrestricted else [half], changes[0::2], changes[1::2], strict=True)
        return _flat([o.conj().T @ z @ v if conjugated else o.T @ z @ v.conj() for z, o, v in channels])

    rows = [np.append(moved(x, False), moved(y, True) if response.coupled else []) for x, y in states]
    return _halves(response, np.array(rows))
