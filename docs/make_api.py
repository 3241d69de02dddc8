"""Prints docs/api.md, from the docstrings and the `#:` comments. `make api` writes it."""

import ast
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

import eqfree_mpi as ef
from eqfree_mpi.runs.engine.options import Options

HEAD = """\
# Python reference

These are all the public names, and programs that use them will keep working. `make api` builds
this page from the docstrings. Importing `eqfree_mpi` does not start MPI. Progress goes to the
logger `eqfree_mpi`. `__version__` is the release number.
"""
SHARED = inspect.getdoc(Options) or ""


def prose(text: str) -> str:
    """A docstring as Markdown: the entries under a heading become a list."""
    entries = re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    entries = re.sub(r"^        ", "  ", entries, flags=re.MULTILINE)
    return re.sub(r":\n-", ":\n\n-", entries).replace("Args:\n\n", "")


def call(name: str, function: Callable[..., Any], hidden: tuple[str, ...] = ("self",)) -> str:
    """Without annotations, whose text differs between versions of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name not in hidden]
    return f"{name}{inspect.Signature(bare)}"


def function_entry(name: str, function: Callable[..., Any]) -> Iterator[str]:
    text = inspect.getdoc(function) or ""
    yield f"### {name}"
    if SHARED in text:
        shared = tuple(field.name for field in dataclasses.fields(Options))
        yield f"    {call(name, function, shared)[:-1]}, **options)"
        yield prose(text.replace(SHARED, "It takes the [shared options](#shared-options)."))
    else:
        yield f"    {call(name, function)}"
        yield prose(text)


def attributes(kind: type) -> Iterator[str]:
    """Those that this class itself declares. A comment covers the names right below it."""
    lines = inspect.getsource(kind).splitlines()
    groups: dict[int, list[str]] = {}
    last = 0
    for node in ast.parse("\n".join(lines)).body[0].body:
        if isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
            first = max(groups) if node.lineno == last + 1 else node.lineno
            groups.setdefault(first, []).append(f"`{node.target.id}`")
            last = node.end_lineno
    for first, names in groups.items():
        comment = re.search(r"(?:^ *#:.*\n)*\Z", "\n".join(lines[: first - 1]) + "\n", re.MULTILINE)
        text = " ".join(comment[0].replace("#:", "").split())
        yield f"- {', '.join(names)}" + f": {text}" * bool(text)


def class_entry(name: str, kind: type) -> Iterator[str]:
    yield f"### {name}"
    text = inspect.getdoc(kind) or ""
    if "Args:" in text:
        yield f"    {call(name, kind)}"
    yield prose(text)
    members = []
    for base in (base for base in kind.__mro__ if base.__module__.startswith("eqfree_mpi")):
        members += [] if "Args:" in text else attributes(base)
        for member, value in vars(base).items():
            if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                shown = call(member, value) if callable(value) else member
                members.append(f"- `{shown}`: {' '.join(inspect.getdoc(value).split())}")
    if members:
        yield "\n".join(members)


def page() -> str:
    public = {name: getattr(ef, name) for name in ef.__all__}
    public |= {f"exact.{name}": getattr(ef.exact, name) for name in ef.exact.__all__}
    parts = [HEAD.strip(), "## Shared options", f"    {call('options', Options)}"]
    parts += [prose(SHARED), "## Functions"]
    for name, value in public.items():
        parts += function_entry(name, value) if inspect.isfunction(value) else []
    parts.append("## Classes")
    for name, value in public.items():
        parts += class_entry(name, value) if inspect.isclass(value) else []
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
