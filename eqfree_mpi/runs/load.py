"""`load`: a result from its file."""

import os
from pathlib import Path
from typing import Any

from eqfree_mpi.errors import InputError
from eqfree_mpi.files import result_file
from eqfree_mpi.kinds import KINDS, find
from eqfree_mpi.parallel import stack


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result file, as the kind of result that wrote it. It needs no MPI."""
    try:
        open(path, "rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    stack.h5py()
    try:
        contents = result_file.read(Path(path))
        return find(KINDS[contents.attributes["command"]].result)._from_contents(contents)
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a whole result file of eqfree_mpi: {error}") from None
