"""The record of a study's finished replications, from which an interrupted run resumes.

It is a text file: a line of JSON for the settings, then a line for each batch behind its CRC-32.
"""

import json
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

from bayes_bm import __version__
from bayes_bm.errors import OutputError, SpecError, warn
from bayes_bm.files.output import write_text
from bayes_bm.studies.plan import Plan, Row, Task

_REMEDY = "Choose another folder, or start afresh with restart=True (--restart)."


@dataclass(frozen=True)
class Batch:
    """Finished replications of one setting, and the processor time that they took."""

    setting: int
    replications: list[int]
    rows: list[list[Row]]
    cpu_seconds: float


class Checkpoint:
    """Opens the file, or makes it. A run with other settings is refused, and the file kept."""

    def __init__(self, path: Path, plan: Plan, seed: int, *, restart: bool = False) -> None:
        self.path = path
        self.done: dict[Task, list[Row]] = {}
        self.cpu_seconds: dict[Task, float] = {}
        header = {
            "study": plan.name,
            "seed": seed,
            "version": __version__,
            "design": plan.design,
            "settings": list(plan.settings),
        }
        if restart or not path.exists() or not path.stat().st_size:
            write_text(json.dumps(header) + "\n", path)
            return
        content = path.read_bytes()
        first, *lines = content.splitlines()
        self._compare(first, header)
        whole = [line for line in lines if line == _line(line.partition(b" ")[2])]
        if len(whole) < len(lines):
            warn(
                f"{path.name} has {len(lines) - len(whole)} line(s) cut off or damaged, as a run "
                "that is killed can leave. Their replications are run again."
            )
        if len(whole) < len(lines) or not content.endswith(b"\n"):
            write_text(b"\n".join([first, *whole, b""]).decode(), path)
        for line in whole:
            self._note(Batch(**json.loads(line.partition(b" ")[2])))

    def _compare(self, first: bytes, header: Row) -> None:
        try:
            saved = json.loads(first)
            changed = [key for key in header if saved[key] != header[key]]
        except (ValueError, KeyError, TypeError):
            raise SpecError(f"{self.path} is not a study's checkpoint. {_REMEDY}") from None
        if changed:
            differences = [
                f"another {key.removesuffix('s')}"
                if key in ("design", "settings")
                else f"{key} {saved[key]}, not {header[key]}"
                for key in changed
            ]
            raise SpecError(
                f"{self.path} holds replications run with {'; '.join(differences)}. {_REMEDY}"
            )

    def _note(self, batch: Batch) -> None:
        for replication, rows in zip(batch.replications, batch.rows, strict=True):
            self.done[batch.setting, replication] = rows
            self.cpu_seconds[batch.setting, replication] = batch.cpu_seconds / len(batch.rows)

    def add(self, batch: Batch) -> None:
        """Keep a batch."""
        try:
            with self.path.open("ab") as file:
                file.write(_line(json.dumps(vars(batch)).encode()) + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OutputError(
                f"Cannot write {self.path}: {error.strerror}. Put that right and run the study "
                "again: it resumes."
            ) from None
        self._note(batch)


def _line(payload: bytes) -> bytes:
    return b"%08x %s" % (zlib.crc32(payload), payload)
