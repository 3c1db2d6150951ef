"""The records of the Yambo runs that made or used a kernel, and which of those runs was the last.

Reports (r-*) and spectra (o-*) name the kernel by its identifier, and repeat their input at the end. Their order is
taken from what they say and how Yambo numbers them. The times of the files play no part, because copies change those.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from .databases import Head
from .folders import q_index, sibling
from .inputs import HARTREE, NUMBER, YamboInput

_MOST_RECORD_BYTES = 2**25  # A larger o-* file holds a wave function, and is not read.


@dataclass(frozen=True)
class Record:
    """What a report, a spectrum or an input file tells of one run. An input file alone does not show that it ran."""

    path: Path | None = None
    input: YamboInput = field(default_factory=YamboInput)
    started: tuple[str, ...] = ()
    """The year, month, day and time of day, to the minute."""
    report: str = ""
    """The text, if it is a report."""
    made_kernel: bool = False

    @property
    def has_run(self) -> bool:
        return bool(self.report or self.started)

    @property
    def settings(self) -> tuple[str, ...]:
        """Those that may differ between the runs of one kernel, and that change its spectrum."""
        texts = (self.input.text(name).lower() for name in ("BSEmod", "Gauge", "ElecTemp", "KfnQPdb", "KfnQP_Z"))
        return self.input.correction, str(self.input.direction), *texts

    @property
    def corrected_bands(self) -> list[str]:
        """The report's lines on the bands after their correction. There are none if nothing corrected them."""
        return re.findall(r"(?m)^ *\[K\+QP\](.*)$", self.report)

    @property
    def correction(self) -> str:
        """As `YamboInput.correction`. Yambo runs on without a database that it does not find."""
        return (YamboInput() if self.report and not self.corrected_bands else self.input).correction

    @property
    def direct_gaps(self) -> list[float]:
        """Among those lines, in hartree: one for each spin channel, and with two channels the overall gap."""
        found = re.findall(rf"Direct Gap *(?:\[spin \w+\])? *: *({NUMBER})", "\n".join(self.corrected_bands))
        return [float(gap) / HARTREE for gap in found]

    def names_for(self, database: str) -> list[str]:
        """The paths under which the run read or wrote it, with the last one first."""
        return re.findall(rf"\[(?:RD|WR)([^\]\n]*/{re.escape(database)})\]", self.report)[::-1]

    def precedes(self, other: Record) -> bool:
        """Within one minute, Yambo's suffix _01, _02 decides."""
        assert self.path is not None and other.path is not None
        if self.started != other.started:
            return bool(self.started) and self.started < other.started
        ours, theirs = ([*re.split(r"_(?=\d+$)", str(path)), "0"] for path in (self.path, other.path))
        return ours[0] == theirs[0] and int(ours[1]) < int(theirs[1])


class Records:
    """Those of one kernel."""

    def __init__(self, kernel: Path, head: Head) -> None:
        self._folder, self._head_name = kernel.absolute().parent, sibling(kernel, "BS_head").name
        self._spins, self._bands = head.get("SPIN_VARS", [1])[0], head.get("Bands", [0])
        identifier, q = rf"\[K\] Identifier\s*:\s*{head.get('BS_identifier', ['none'])[0]}\s", q_index(kernel) or 1
        reports, spectra = self._texts("r-*"), self._texts(f"o-*_q{q}_*")
        self.corrections_run = {_repeated_input(text).correction for text in reports.values()}
        """Those of every report here, whatever its kernel."""
        reported = [
            replace(_record(path, text), made_kernel="WR" in actions)
            for path, text in reports.items()
            if re.search(rf"Bethe Salpeter Equation @q{q}\b", text)  # ypp's reports name the kernel too
            and (actions := self._actions(text, identifier))
        ]
        known = {(record.started, record.settings) for record in reported}
        others = [_record(path, text) for path, text in spectra.items() if re.search(identifier, text)]
        self.all = [self._completed(record) for record in reported]
        self.all += [record for record in others if (record.started, record.settings) not in known]
        """A spectrum only stands for a run whose report is gone."""
        makers = [record for record in self.all if record.made_kernel]
        self.maker = _last(makers)[0] if makers else None
        own = [record for record in self.all if self._is_of_this_folder(record)] or self.all
        users = [record for record in own if not record.made_kernel]
        if self.maker is not None and len(makers) > 1:  # it was made anew, or continued, under the same identifier
            users = [record for record in users if not record.precedes(self.maker)]
        self.last = _last(users) or _last(makers) or self._inputs()
        """The runs that no other is known to follow. Without any, it holds the input files that fit the kernel."""

    def locate(self, name: str, record: Record) -> Path | None:
        """A file that a run names. Its path starts at the folder in which Yambo was started."""
        near = [record.path.parent, record.path.parent.parent] if record.path else []
        places = (self._folder.parent, *near, self._folder, self._folder.parent.parent)
        return next((place / name for place in places if name and os.path.isfile(place / name)), None)

    def input_file(self, record: Record) -> Record:
        """The one that a report names, as it is today."""
        named = re.search(r"(?m)^ *Input file *: *(.*\S)", record.report)
        path = self.locate(named[1], record) if named else None
        return Record(path, YamboInput.parse(_text(path))) if path else Record()

    def _actions(self, report: str, identifier: str) -> set[str]:
        """RD and WR, as far as the run read or wrote this kernel's head. One that rejected the head did neither."""
        blocks = re.findall(rf"(?s)\[(RD|WR)[^\]\n]*/{re.escape(self._head_name)}\](.*?)- S/N", report)
        return {action for action, block in blocks if re.search(identifier, block) and "*ERR*" not in block}

    def _completed(self, record: Record) -> Record:
        """With what the input file says, as far as the report does not repeat it. A killed run repeats nothing."""
        left_out = ("imposeabsprop", "kfnqp_") if self._spins == 2 else ("imposeabsprop",)
        repeated, today = record.input.values, self.input_file(record).input.values
        missing = {name: text for name, text in today.items() if name.startswith(left_out) or not repeated}
        return replace(record, input=YamboInput(missing | repeated))

    def _is_of_this_folder(self, record: Record) -> bool:
        """A copy of a job's folder has the same identifier, and runs of its own."""
        assert record.path is not None
        if not record.report:
            return record.path.name.startswith(f"o-{self._folder.name}.")
        return any(Path(name).parent.name == self._folder.name for name in record.names_for(self._head_name))

    def _inputs(self) -> list[Record]:
        inputs = [Record(path, YamboInput.parse(text)) for path, text in self._texts("*.in").items()]
        return [record for record in inputs if np.array_equal(record.input.numbers("BSEBands"), self._bands)]

    def _texts(self, pattern: str) -> dict[Path, str]:
        return {path: _text(path) for place in self._places() for path in sorted(place.glob(pattern))}

    def _places(self) -> Iterator[Path]:
        """Yambo writes its records beside SAVE, or with -C into any folder there. One with a SAVE is another run."""
        run = self._folder.parent
        yield from (self._folder, run)
        if os.path.isdir(run / "SAVE"):
            others = (place for place in sorted(run.glob("*")) if place != self._folder and os.path.isdir(place))
            yield from (place for place in others if not os.path.exists(place / "SAVE"))


def _record(path: Path, text: str) -> Record:
    start = re.search(r"(\d\d)/(\d\d)/(\d{4}) at (\d\d:\d\d)", text)
    report = text if path.name.startswith("r-") else ""
    return Record(path, _repeated_input(text), start.group(3, 1, 2, 4) if start else (), report)


def _last(records: list[Record]) -> list[Record]:
    return [record for record in records if not any(record.precedes(other) for other in records)]


def _text(path: Path) -> str:
    """It is empty for what cannot be a record."""
    try:
        return path.read_text(errors="replace") if path.is_file() and path.stat().st_size < _MOST_RECORD_BYTES else ""
    except OSError:
        return ""


def _repeated_input(text: str) -> YamboInput:
    return YamboInput.parse("\n".join(re.findall(r"(?m)^#? \|(.*)$", text.partition(".-Input file")[2])))
