"""The keys of a job file. docs/jobs.md describes them."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from .._formats.settings import FileSettings
from .._formats.yambo.energies import checked_scissor
from .._methods.spectrum import estimate
from .._strategy.options import CHOICES, DEFAULT_TOLERANCE, ENERGIES, Options
from . import units

_SOURCES = ("a", "omega", "hamiltonian", "bsepack", "spd", "abinit", "yambo")
_OWN_FORMATS = ("bsepack", "abinit", "yambo", "model")
FILE_KEYS = (*_SOURCES, "b", "dipoles", "energies")
TEXT_KEYS = (*FILE_KEYS, "name", "directory")


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value) if isinstance(value, str) else value


def _seconds(value: Any) -> Any:
    """Also [D-]HH:MM:SS, as a scheduler writes it."""
    if isinstance(value, str) and ":" in value:
        if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", value.strip())):
            raise ValueError("it must be a number of seconds, or HH:MM:SS")
        return sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    return _number(value)


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _text(value: str) -> str:
    if re.search(r"[\0-\x1f]", value):
        raise ValueError("it must not hold control characters")
    return value


def _location(value: Any) -> str:
    """Pydantic's own strings refuse the escapes by which Python holds a path that is not in UTF-8."""
    if not isinstance(value, str) or not value:
        raise ValueError("it must be a path")
    return _text(value)


def _energy(value: Any) -> float | str:
    """A number, or one with its unit, which stays text until the matrix's units are known."""
    number, unit = units.split(value) if isinstance(value, str) else (value, None)
    try:
        number = float(_number(number))
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError("it must be a number, perhaps with a unit, as in 0.15 eV")
    return f"{number!r} {units.symbol(unit)}" if unit else number


def _frequency(value: Any) -> str:
    """A complex number, perhaps with a unit, as in 2+0.1i eV. It stays text until the matrix's units are known."""
    number, unit = units.split_complex(str(value))
    return f"{number.real!r}{number.imag:+}i {units.symbol(unit or '')}".strip()


def _positive(value: float | str) -> float | str:
    if float(str(value).split()[0]) <= 0:
        raise ValueError("it must be greater than 0")
    return value


def _model(value: Any) -> Any:
    """Also as on the command line: hbn:grid=48,matrix_free=true."""
    if not isinstance(value, str):
        return value
    name, *settings = re.split("[:,]", value)
    return {"name": name} | {
        key.strip().replace("-", "_"): text.strip() for key, _, text in (s.partition("=") for s in settings)
    }


Word = BeforeValidator(_word)
Text = Annotated[str, Field(min_length=1), AfterValidator(_text)]
Location = Annotated[str, PlainValidator(_location)]
Unit = Annotated[str, AfterValidator(units.unit)]
Energy = Annotated[float | str, BeforeValidator(_energy)]
Count = Annotated[int, BeforeValidator(_number), Field(ge=0)]
Size = Annotated[int, BeforeValidator(_number), Field(ge=1)]
Real = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[float, BeforeValidator(_number), Field(gt=0, allow_inf_nan=False)]
Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _empty_means_defaults(cls, data: Any) -> Any:
        return {} if data is None else data


class Model(Section):
    name: Annotated[Literal["hbn", "gauss", "wiresaw"], Word]
    grid: Size | None = None
    matrix_free: bool | None = None
    n: Size | None = None
    seed: Count | None = None
    speed: Real | None = None

    @model_validator(mode="after")
    def _keys_fit_the_model(self) -> Model:
        keys = {"hbn": ("grid", "matrix_free"), "gauss": ("n", "seed"), "wiresaw": ("n", "speed")}[self.name]
        if keys[0] not in self.parameters or set(self.parameters) - set(keys):
            raise ValueError(f"the model {self.name} needs `{keys[0]}`, and may have `{keys[1]}`, but nothing else")
        return self

    @property
    def parameters(self) -> dict[str, Any]:
        return self.model_dump(exclude={"name"}, exclude_none=True)


class ProblemSection(Section):
    name: Text | None = None
    a: Location | None = None
    b: Location | None = None
    omega: Location | None = None
    hamiltonian: Location | None = None
    bsepack: Location | None = None
    spd: Location | None = None
    abinit: Location | None = None
    yambo: Location | None = None
    model: Annotated[Model | None, BeforeValidator(_model)] = None
    dipoles: Location | None = None
    energies: Location | None = None
    scissor: Annotated[str, BeforeValidator(checked_scissor)] | None = None
    units: Unit | None = None
    order: Text | None = None
    dtype: Text | None = None
    packed: Text | None = None
    ordering: Annotated[Literal["xxpp", "xpxp"], Word] = "xxpp"
    repair: bool = False
    general: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> ProblemSection:
        given = [key for key in (*_SOURCES, "model", "b") if getattr(self, key) is not None]
        if given != ["a", "b"] and (len(given) != 1 or given == ["b"]):
            raise ValueError(
                f"give exactly one of: a and b, a alone, {', '.join(_SOURCES[1:])}, model "
                f"(found: {', '.join(given) or 'none'})"
            )
        if (self.energies or self.scissor) and self.yambo is None:
            raise ValueError("`energies` and `scissor` only go with `yambo`")
        if self.energies and self.scissor:
            raise ValueError("`energies` and `scissor` both set the transition energies. Give one of them")
        if FileSettings.checked(self.order, self.dtype, self.packed) != FileSettings() and given[0] in _OWN_FORMATS:
            raise ValueError(f"`order`, `dtype` and `packed` do not go with `{given[0]}`, which describes itself")
        if self.general and given[0] not in ("omega", "hamiltonian", "yambo"):
            raise ValueError("`general` only goes with `omega`, `hamiltonian` or `yambo`")
        if self.ordering != "xxpp" and self.spd is None:
            raise ValueError("`ordering` only goes with `spd`")
        if self.dipoles is not None and self.symplectic:
            raise ValueError("`dipoles` only go with a Bethe–Salpeter problem")
        return self

    @property
    def symplectic(self) -> bool:
        return self.spd is not None or (self.model is not None and self.model.name != "hbn")


class Solver(Section):
    nev: Count
    tol: Positive = DEFAULT_TOLERANCE
    method: Text = Options.method
    preconditioner: Text = Options.preconditioner
    max_iterations: Count = Options.max_iterations
    block_size: Size | None = None
    seed: Count = Options.seed
    criterion: Text = Options.criterion
    tamm_dancoff: bool = False
    above: Energy | None = None
    up_to: Energy | None = None
    orthogonalization: Text = Options.orthogonalization
    slepc_variant: Text = Options.slepc_variant

    @model_validator(mode="after")
    def _as_solve_checks_them(self) -> Solver:
        """Only the files tell whether there is a B, and so whether an energy may be negative."""
        checked = replace(self.for_checks, tamm_dancoff=True).checked(available=self.nev or 1)
        for key in CHOICES:
            setattr(self, key, getattr(checked, key))
        return self

    @property
    def for_checks(self) -> Options:
        """A job for the whole spectrum alone has no pairs, and an energy with a unit is not yet a number."""
        with_units = {name for name, value in self if isinstance(value, str) and name in ENERGIES}
        options = Options(**self.model_dump(exclude=with_units))
        return replace(options, nev=self.nev or (1 if options.up_to is None else None))

    @property
    def wants_pairs(self) -> bool:
        return bool(self.nev) or self.up_to is not None

    @property
    def options(self) -> Options:
        options = Options(**self.model_dump(exclude=set() if "tol" in self.model_fields_set else {"tol"}))
        return replace(options, nev=self.nev or None)


class Output(Section):
    directory: Location | None = None
    yambo: Location | None = None
    overwrite: bool = False
    overwrite_yambo: bool = False
    units: Unit | None = None
    progress: Annotated[Literal["auto", "live", "plain", "none"], Word] = "auto"


class Checkpoint(Section):
    every: Count = 0
    interval: Seconds = 600.0
    wall_time: Seconds | None = None


class Spectrum(Section):
    broadening: Annotated[Energy, AfterValidator(_positive)] | None = None
    range: tuple[Energy, Energy] | None = None
    points: Annotated[int, BeforeValidator(_number), Field(ge=2, le=10**6)] = 2001
    volume: Positive | None = None
    antiresonant: bool | None = None
    whole: bool = False
    polarizability: list[Annotated[str, BeforeValidator(_frequency)]] | None = None
    tol: Positive = estimate.DEFAULT_TOLERANCE
    max_iterations: Size = estimate.MOST_STEPS
    shape: Annotated[Literal["lorentzian", "gaussian"], Word] = "lorentzian"
    spin_factor: Positive = 2.0
    units: Annotated[Literal["atomic", "ev-angstrom"], Word] | None = None

    @property
    def asked(self) -> set[str]:
        """The settings of the curve that are given."""
        return {key for key in ("broadening", "range", "volume", "antiresonant") if getattr(self, key) is not None}


class Job(Section):
    """One case. A list of problems or a sweep is taken apart before it gets here."""

    problem: ProblemSection
    solver: Solver
    output: Output = Output()
    checkpoint: Checkpoint = Checkpoint()
    spectrum: Spectrum = Spectrum()

    @model_validator(mode="before")
    @classmethod
    def _a_range_or_the_whole_spectrum_needs_no_nev(cls, data: Any) -> Any:
        spectrum, solver = (data.get(key) or {} if isinstance(data, dict) else None for key in ("spectrum", "solver"))
        whole = isinstance(spectrum, dict) and (spectrum.get("whole") or spectrum.get("polarizability"))
        if isinstance(solver, dict) and (whole or "up_to" in solver):
            return data | {"solver": {"nev": 0} | solver}
        return data

    @model_validator(mode="after")
    def _something_to_do(self) -> Job:
        if not (self.solver.wants_pairs or self.spectrum.whole or self.spectrum.polarizability):
            raise ValueError("solver.nev must be at least 1, unless solver.up_to or spectrum.whole is set")
        if self.output.yambo and not (self.problem.yambo and self.solver.wants_pairs):
            raise ValueError("output.yambo (--write-yambo) needs states of Yambo's kernel, problem.yambo (--yambo)")
        if (self.spectrum.whole or self.spectrum.polarizability) and self.problem.symplectic:
            raise ValueError("spectrum.whole and spectrum.polarizability only go with a Bethe–Salpeter problem")
        return self
