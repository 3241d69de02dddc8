"""The names that a user gives to the components of a model's state."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from eqfree_mpi.errors import InputError
from eqfree_mpi.files.result_file import Contents
from eqfree_mpi.results.stored import Stored

N = TypeVar("N", bound="Named")

#: A message lists at most so many names.
MAX_LISTED_NAMES = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Named(Stored):
    """A result whose `state` has the components of a user's model on its last axis."""

    #: Of the state's components; None if the run was given none.
    names: list[str] | None = field(default=None, repr=False)

    def _contents(self) -> Contents:
        contents = super()._contents()
        if self.names is None:
            return contents
        datasets: dict[str, Any] = {"component": np.arange(len(self.names))} | contents.datasets
        datasets["names"] = np.array(self.names, object)
        return contents._replace(datasets=datasets, axes=contents.axes | {"names": ("component",)})

    @classmethod
    def _from_contents(cls: type[N], contents: Contents) -> N:
        result = super()._from_contents(contents)
        if (names := contents.datasets.get("names")) is None:
            return result
        return replace(result, names=[name.decode() for name in names])

    def _name_column(self, size: int) -> dict[str, Any]:
        """For `_table`. A branch that has no point has names, but a state of no size."""
        return {} if self.names is None else {"name": np.array(self.names[:size], object)}

    def _label(self, index: int) -> str:
        return self.names[index] if self.names else f"component {index}"

    def _indices(self, components: Sequence[str], size: int) -> list[int]:
        """Each component is a name, or else an index in digits."""
        names, indices = self.names or [], []
        for word in components:
            if word in names:
                indices.append(names.index(word))
            elif word.isdecimal() and len(word) < 20 and int(word) < size:
                indices.append(int(word))
            else:
                listed = ", ".join(map(repr, names[:MAX_LISTED_NAMES]))
                listed += ", …" * (len(names) > MAX_LISTED_NAMES)
                others = f", or one of {listed}" if names else ". The run was given no names"
                raise InputError(
                    f"there is no component {word!r}: give an index from 0 to {size - 1}{others}"
                )
        return list(dict.fromkeys(indices))


def check_names(names: object, size: int) -> list[str]:
    if isinstance(names, np.ndarray) and names.ndim == 1:
        given = names.tolist()
    elif isinstance(names, Sequence) and not isinstance(names, str | bytes):
        given = list(names)
    else:
        raise InputError(f"names must be a list of strings, not {names!r:.60}")
    for name in given:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"each of the names must be a string with some text, not {name!r:.60}")
        # HDF5 holds neither NUL nor a lone surrogate, and SVG holds no control character.
        if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise InputError(f"the name {name!r:.60} has a character that cannot be printed")
    if len(given) != size:
        raise InputError(
            f"names must have one string for each component: the state has {size}, and names "
            f"has {len(given)}"
        )
    for name in (name for name, count in Counter(given).items() if count > 1):
        raise InputError(f"the names must differ, but {name!r:.60} is given more than once")
    return [str(name) for name in given]
