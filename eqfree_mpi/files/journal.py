"""The finished runs of a slow simulator since the last checkpoint, so that no kill loses one.

Each rank appends to files of its own, in a folder beside the output. A file's name begins with the
solver's step. A record is the run's name, the count of its measures, those, and a checksum.
"""

import hashlib
import math
import os
import re
import struct
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from eqfree_mpi.errors import RunError
from eqfree_mpi.model import Array
from eqfree_mpi.parallel.running import RunName

#: A run is kept if it took at least this long, and so long for each of its measures.
LEAST_SECONDS, SECONDS_A_MEASURE = 1e-3, 4e-7
#: Notes are written once they hold this much work; and forced to the disk after the second.
WRITE_SECONDS, SYNC_SECONDS = 0.02, 10.0
_NAME = re.compile(r"(\d+)-[0-9a-f]{12}")
_HEAD, _TAIL = struct.Struct("<16sQQQ"), struct.Struct("<I")


def read(folder: Path) -> dict[RunName, Array]:
    """All whole records. A kill may have torn the last one of a file."""
    runs = {}
    for path, _ in _files(folder):
        content, at = path.read_bytes(), 0
        while at + _HEAD.size <= len(content):
            call, particles, key, count = _HEAD.unpack_from(content, at)
            end = at + _HEAD.size + 8 * count
            if content[end : end + _TAIL.size] != _TAIL.pack(zlib.crc32(content[at:end])):
                break
            runs[call, particles, key] = np.frombuffer(content[end - 8 * count : end], "<f8")
            at = end + _TAIL.size
    return runs


def forget(folder: Path, before_step: float = math.inf) -> None:
    """The runs of the steps before that one. By default all, and the folder if it is then empty."""
    for path, step in _files(folder):
        if step < before_step:
            path.unlink(missing_ok=True)
    if before_step == math.inf:
        with suppress(OSError):
            folder.rmdir()


def _files(folder: Path) -> list[tuple[Path, int]]:
    found = ((path, _NAME.fullmatch(path.name)) for path in folder.glob("*-*"))
    return [(path, int(match[1])) for path, match in found if match]


class Journal:
    """A `RunMemory`. `problem` names the settings, and `earlier` is what `read` gave."""

    def __init__(self, folder: Path, problem: str, earlier: dict[RunName, Array], writes: bool):
        self._folder, self._problem, self._earlier = folder, problem.encode(), earlier
        self._writes, self._author, self._step = writes, uuid.uuid4().hex[:12], 0
        self._notes: list[bytes] = []
        self._unwritten = self._unsynced = 0.0

    def call_name(self, identity: bytes) -> bytes:
        return hashlib.blake2b(self._problem + identity, digest_size=16).digest()

    def recall(self, name: RunName) -> Array | None:
        return self._earlier.get(name)

    def note(self, name: RunName, measures: Array, seconds: float) -> None:
        if self._writes and seconds >= max(LEAST_SECONDS, SECONDS_A_MEASURE * len(measures)):
            record = _HEAD.pack(*name, len(measures)) + measures.astype("<f8").tobytes()
            self._notes.append(record + _TAIL.pack(zlib.crc32(record)))
            self._unwritten += seconds
            if self._unwritten >= WRITE_SECONDS:
                self._write()

    def begin(self, step: int) -> None:
        if step != self._step:
            self._step, self._notes, self._unwritten = step, [], 0.0

    def _write(self) -> None:
        self._unsynced += self._unwritten
        try:
            self._folder.mkdir(exist_ok=True)
            with open(self._folder / f"{self._step}-{self._author}", "ab") as stream:
                stream.write(b"".join(self._notes))
                if self._unsynced >= SYNC_SECONDS:
                    stream.flush()
                    os.fsync(stream.fileno())
                    self._unsynced = 0.0
        except OSError as error:
            raise RunError(f"cannot write in {self._folder}: {error.strerror}") from error
        self._notes, self._unwritten = [], 0.0
