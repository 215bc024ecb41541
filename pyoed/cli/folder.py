"""The output folder of `pyoed design`, which never holds files of two plans.

A new plan is written in full to a hidden draft folder. Then all old files are renamed out of the way, and only then
the new ones into place. If a rename fails, the others are undone. If the process is killed among them, the next run
completes them.

A record lists the plan's files with their SHA-256. Only a file that matches it is ever deleted. Any other file that
has to make way goes to a folder `replaced-N`.
"""

import hashlib
import itertools
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pyoed.errors import InputError
from pyoed.formats.petab.writing import EXTRA_FILES, check_unfilled, is_marked
from pyoed.formats.protocol import is_unused
from pyoed.tables.writing import write_bytes

REPORT, RESULT, POSTERIOR, RANKING = "report.html", "result.json", "posterior.csv", "ranking.csv"
PROTOCOLS = ("protocol.csv", "protocol.xlsx")
_YAML = "petab/problem.yaml"
_OF_PETAB = (POSTERIOR, "petab/measurements.tsv", "petab/conditions.tsv", "petab/experiments.tsv", _YAML)
_EXTRAS = tuple(f"petab/{name}" for name in EXTRA_FILES)
_NAMES = (REPORT, RESULT, RANKING, *PROTOCOLS, *_OF_PETAB[:-1], *_EXTRAS, _YAML)  # they leave so, and arrive reversed
_RECORD, _DRAFT, _LOCK = ".pyoed-record.json", ".pyoed-draft", ".pyoed-lock"

Record = dict[str, str | None]
"""The SHA-256 of each file of a plan, by name. None where it is not known."""


class PlanFolder(ExitStack):
    """A context manager. Nothing is created before `claim`.

    Args:
        inputs: files that the run reads. One of the old plan that is among them stays.
    """

    def __init__(self, path: Path, inputs: Collection[Path] = ()) -> None:
        super().__init__()
        self.path, self._inputs = path, {each.resolve() for each in inputs}
        self._new, self._old = path / _DRAFT / "new", path / _DRAFT / "old"
        self._is_claimed = False

    def recover(self) -> None:
        """Complete the exchange of plans that a killed run had begun, or else remove its draft."""
        if (self.path / _DRAFT).exists():
            self.claim()

    def claim(self) -> None:
        """Create the folder, and keep other runs out of it until this context ends."""
        if self._is_claimed:
            return
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.enter_context(FileLock(self.path / _LOCK, timeout=0))
        except Timeout:
            raise InputError(f"Another run is writing to {self.path}. Wait for it, or give another --out.") from None
        except NotImplementedError:  # a file system without locks
            pass
        self._is_claimed = True
        if (self._new / _RECORD).exists():
            self._exchange()
        shutil.rmtree(self.path / _DRAFT, ignore_errors=True)

    def check_writable(self) -> None:
        nearest = next(each for each in (self.path.absolute(), *self.path.absolute().parents) if each.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(
                f"Cannot write to {self.path}: {nearest} is no folder, or is read-only. Give another --out."
            )

    def check(self) -> None:
        """Refuse a folder that cannot be written, or whose plan has been filled in."""
        self.check_writable()
        for path in (self.path / name for name in {REPORT, RESULT, *PROTOCOLS, *self._record()}):
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise InputError(f"Cannot replace {path}: it is a folder, or is read-only. Give another --out.")
        for path in (self.path / name for name in PROTOCOLS):
            if path.exists() and not is_unused(path):
                raise InputError(
                    f"{path} holds more than an empty protocol, such as values that were filled in. Give another --out."
                )
        if _YAML in self._record():
            check_unfilled(self.path / "petab")

    def is_foreign(self, name: str) -> bool:
        """Whether there is a file of this name that the command did not write, or that was changed since."""
        path, record = self.path / name, self._record()
        return path.exists() and (name not in record or record[name] not in (None, _digest(path)))

    def has_plan(self) -> bool:
        """Whether there is more than a posterior."""
        return any(os.path.lexists(self.path / name) for name in _NAMES if name != POSTERIOR)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A folder to write a plan to. When the context ends without an error, that replaces the old plan."""
        self.claim()
        try:
            self._new.mkdir(parents=True)
            yield self._new
            record = {name: value for name, value in self._record().items() if self._is_input(name)}
            record |= {name: _digest(self._new / name) for name in _NAMES if (self._new / name).exists()}
            write_bytes(json.dumps(record, indent=1).encode(), self._new / _RECORD)  # the draft is now complete
            self._exchange(undoable=True)
        finally:
            if not (self._new / _RECORD).exists():
                shutil.rmtree(self.path / _DRAFT, ignore_errors=True)

    def files(self) -> list[Path]:
        """Those of the plan that the command wrote."""
        record = self._record()
        return [self.path / name for name in _NAMES if name in record and not self._is_input(name)]

    def _is_input(self, name: str) -> bool:
        return (self.path / name).resolve() in self._inputs

    def _record(self) -> Record:
        """Earlier releases kept none. There, a comment in the YAML file shows that the PEtab files are a plan's."""
        record = _read(self.path / _RECORD)
        return dict.fromkeys(_OF_PETAB) if record is None and is_marked(self.path / _YAML) else record or {}

    def _moves(self) -> list[tuple[Path, Path]]:
        """The renames that are still to be done to put a complete draft in place. The record's comes last."""
        old, new = self._record(), _read(self._new / _RECORD) or {}
        arriving = [name for name in _NAMES if (self._new / name).exists()]
        aside = next(path for n in itertools.count(1) if not os.path.lexists(path := self.path / f"replaced-{n}"))
        moves = []
        for name in _NAMES:
            path = self.path / name
            if os.path.lexists(path) and (name in arriving or (name in old and name not in new)):
                is_intact = path.is_file() and not path.is_symlink() and old.get(name) == _digest(path)
                is_spent = is_intact and (name != POSTERIOR or name in arriving)  # a Python problem may read it
                moves.append((path, (self._old if is_spent else aside) / name))
        return moves + [(self._new / name, self.path / name) for name in (*reversed(arriving), _RECORD)]

    def _exchange(self, undoable: bool = False) -> None:
        moves, begun = self._moves(), []
        try:
            for source, target in moves:
                begun.append((source, target))
                target.parent.mkdir(parents=True, exist_ok=True)
                os.replace(source, target)
        except BaseException as error:
            if not (undoable and (self._new / _RECORD).exists()):
                raise
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    os.replace(target, source)
            (self._new / _RECORD).unlink()
            if not isinstance(error, OSError):
                raise
            raise InputError(
                f"Cannot replace the plan in {self.path}: {error}. The old plan is as it was. Close any program that "
                "holds its files."
            ) from None
        finally:
            for folder in {self.path / "petab", *(target.parent for _, target in begun)} - {self.path}:
                with suppress(OSError):  # only an empty one goes
                    folder.rmdir()
        for source, target in moves:
            if not (source.is_relative_to(self._new) or target.is_relative_to(self._old)):
                print(f"The earlier {source} is kept as {target}.", file=sys.stderr)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read(path: Path) -> Record | None:
    """A record, or None if it is missing or damaged. It can name no file but those of a plan."""
    with suppress(OSError, ValueError, AttributeError):
        return {name: value for name, value in json.loads(path.read_bytes()).items() if name in _NAMES}
    return None
