"""How a stopped job is continued: the command, and for `bsempi solve` the job file that it names."""

from __future__ import annotations

import io
import os
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from ruamel.yaml import YAML

from .._formats import storage
from .._jobfile.schema import FILE_KEYS, Job

JOB = "job.yaml"
_HEADING = "# The job of a `bsempi solve` command. format_version: "


@dataclass
class Resumption:
    words: list[str]
    """The arguments that were given."""
    ranks: int
    writes_yambo: bool = False
    """The job also writes Yambo's file of excitons, which an --overwrite may be meant for."""
    job_text: str | None = None

    @classmethod
    def of_solve(cls, words: list[str], ranks: int, job: Job) -> Resumption:
        data = job.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        if data["output"].pop("overwrite", None) and job.output.yambo:
            data["output"]["overwrite_yambo"] = True
        for section, keys in (("problem", FILE_KEYS), ("output", ("directory", "yambo"))):
            for key in set(keys) & set(data[section]):
                data[section][key] = os.path.abspath(data[section][key]).replace("$", "$$")
        YAML().dump(data, text := io.StringIO())
        return cls(words, ranks, bool(job.output.yambo), f"{_HEADING}{storage.FORMAT_VERSION}\n{text.getvalue()}")

    def write_job(self, folder: Path) -> None:
        """A file of that name that the user wrote is left alone, and the command then repeats the flags."""
        path, text, self.job_text = folder / JOB, self.job_text, None
        if text is not None and (not path.exists() or path.read_text(errors="replace").startswith(_HEADING)):
            storage.write_text(path, text)
            self.words = ["run", str(path.absolute())]

    @property
    def command(self) -> str:
        program = shutil.which("bsempi")
        installed = program is not None and Path(program).parent == Path(sys.executable).parent
        dropped = ["--resume", "--json"] if self.writes_yambo else ["--resume", "--json", "--overwrite"]
        words = [
            *filter(None, [os.environ.get("BSEMPI_EXEC")]),  # the launcher, which enters the environment
            *(["mpiexec", "-n", str(self.ranks)] if self.ranks > 1 else []),
            *(["bsempi"] if installed else [sys.executable, "-m", "bsempi"]),
            *(word for word in self.words if word not in dropped),
        ]
        return shlex.join([*words, "--resume"])
