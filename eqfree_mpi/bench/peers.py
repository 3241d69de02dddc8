"""Other programs, each in its own interpreter. The project does not depend on them.

A peer's script first writes its version. Then it reads one request a line, as the JSON of a
function's name and its arguments, and answers each on a line. One process serves all requests, so
that start-up and compilation are paid once, outside the races.
"""

import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from eqfree_mpi.errors import InputError, RunError

#: By the flag that names its interpreter.
PACKAGES = {"pysdm": "PySDM", "partmc": "PyPartMC"}


class Peer:
    def __init__(self, package: str, process: Any, log: IO[str]) -> None:
        self._package, self._process, self._log = package, process, log
        #: With its version.
        self.name = f"{package} {self._answer(InputError)}"

    def ask(self, function: str, **arguments: Any) -> dict[str, Any]:
        with suppress(BrokenPipeError):
            print(json.dumps([function, arguments]), file=self._process.stdin, flush=True)
        return dict(self._answer(RunError))

    def _answer(self, failure: type[Exception]) -> Any:
        line = self._process.stdout.readline()
        try:
            return json.loads(line)
        except ValueError:
            self._log.seek(0)
            cause = (self._log.read().strip().splitlines() or [line.strip() or "no answer"])[-1]
            raise failure(f"{self._process.args[0]} cannot run {self._package}: {cause}") from None


@contextmanager
def started(flag: str, python: str | None) -> Iterator[Peer | None]:
    if python is None:
        yield None
        return
    refusal = InputError(f"--{flag} takes a Python interpreter, and {python!r} cannot be run")
    if not shutil.which(python):
        raise refusal
    words, pipe = [python, str(Path(__file__).with_name(f"{flag}_box.py"))], subprocess.PIPE
    with TemporaryFile("w+", errors="replace") as log:
        try:
            process = subprocess.Popen(
                words, stdin=pipe, stdout=pipe, stderr=log, text=True, errors="replace"
            )
        except OSError:
            raise refusal from None
        try:
            yield Peer(PACKAGES[flag], process, log)
        finally:
            process.kill()
            process.communicate()
