"""results.jsonl: a row a run, appended as each run ends."""

import contextlib
import itertools
import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from rsqp._base.errors import InputError
from rsqp._base.files import check_version, write_atomically
from rsqp.compare._measure import ROW_VERSION, Row

SYNC_SECONDS = 1.0  # of work that a power cut may cost: a sync takes as long as a small solve


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps a second study out of the folder. The system frees the lock if we are killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".lock").open("ab")
    except OSError as error:
        raise InputError(f"{folder}: cannot write to this folder ({error.strerror})") from None
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"{folder}: another study is writing here. Wait, or choose another."
            ) from None
        yield


class Store:
    def __init__(self, folder: Path, name: str = "results.jsonl") -> None:
        self.path = folder / name
        self._damaged: list[bytes] = []

    def read(self) -> list[Row]:
        """The whole rows. A line that a kill cut short is passed over."""
        data = self.path.read_bytes() if self.path.exists() else b""
        rows, self._damaged = [], []
        for number, line in enumerate(data.removeprefix(b"\xef\xbb\xbf").splitlines(), 1):
            try:
                row = json.loads(line)
            except ValueError:
                self._damaged += [line] if line.strip() else []
                continue
            if (
                not isinstance(row, dict)
                or not {"version", "key", "problem", "variant"} <= row.keys()
            ):
                raise InputError(f"{self.path}: line {number} is not a row of a study")
            check_version(row["version"], ROW_VERSION, f"{self.path}: line {number}: ")
            rows.append(row)
        return rows

    def write(self, rows: Sequence[Row]) -> None:
        """In place of what `read` found. Damaged lines move to a file of their own."""
        if self._damaged:
            with self.path.with_suffix(".damaged").open("ab") as file:
                file.writelines(line + b"\n" for line in self._damaged)
        write_atomically(self.path, b"".join(map(_line, rows)))

    def unused_path(self) -> Path:
        """A name for rows that are set aside, where nothing overwrites them."""
        names = (self.path.with_name(f"results.old{n}.jsonl") for n in itertools.count(1))
        return next(name for name in names if not name.exists())

    def set_aside(self) -> None:
        if self.path.exists():
            self.path.rename(self.unused_path())

    @contextlib.contextmanager
    def appending(self) -> Iterator[Callable[[Row], None]]:
        """After `write`: what adds a row."""
        synced = time.monotonic()

        def append(row: Row) -> None:
            nonlocal synced
            file.write(_line(row))
            file.flush()
            if time.monotonic() - synced > SYNC_SECONDS:
                os.fsync(file.fileno())
                synced = time.monotonic()

        with self.path.open("ab") as file:
            yield append
            os.fsync(file.fileno())


def _line(row: Row) -> bytes:
    return json.dumps(row, allow_nan=False).encode() + b"\n"
