"""A table that a rerun may replace: one of ours that is untouched, and whose every row is in the new one.

A hidden ledger beside the table has the digest of each file as it was written, and a key for each set of rows.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.output import check_output, written_aside
from torchdenoise.io.problems import PathLike


def ledger_of(table: Path) -> Path:
    """Return the path of a table's ledger."""
    return table.with_name(f".{table.name}.torchdenoise")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def objection(paths: Sequence[Path], rows: Collection[str] | None = None) -> str:
    """Return why a table and the files that go with it may not be replaced by these ``rows``, or nothing.

    The table comes first among the ``paths``. Without ``rows``, only the files themselves are checked.
    """
    try:
        ledger = json.loads(ledger_of(paths[0]).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        ledger = {"files": {}, "rows": []}
    for path in paths:
        if path.exists() and path.name not in ledger["files"]:
            return f"{path} exists."
        if path.exists() and ledger["files"][path.name] != _digest(path):
            return f"{path} has been changed since it was written."
    if rows is not None and paths[0].exists() and not set(ledger["rows"]) <= set(rows):
        return f"{paths[0]} has rows from other data or settings, which the new table may lack."
    return ""


def check_replaceable(paths: Sequence[Path], rows: Collection[str] | None = None) -> None:
    """Refuse to replace a table if there is an ``objection``."""
    if cause := objection(paths, rows):
        raise InputError(f"{cause} Choose another output, or replace it with overwrite=true.")


def free_paths(paths: Sequence[Path], rows: Collection[str]) -> list[Path]:
    """Return the paths, with a number added if that is needed to lose nothing."""
    if not (cause := objection(paths, rows)):
        return list(paths)
    numbered = ([path.with_stem(f"{path.stem}-{number}") for path in paths] for number in count(2))
    free = next(own for own in numbered if not objection(own, rows))
    warn(Note("table-kept", f"{cause} It was left as it is, and the new table is {free[0]}.", new=str(free[0])))
    return free


@contextmanager
def table_written(
    paths: Sequence[Path], rows: Collection[str], overwrite: bool, inputs: Iterable[PathLike] = ()
) -> Iterator[list[Path]]:
    """Yield a hidden path for each of the files of a table, which all lie in one folder."""
    replaces = [path for path in paths if check_output(path, True).exists()]
    if not overwrite:
        check_replaceable(paths, rows)
    if not replaces:
        ledger_of(paths[0]).unlink(missing_ok=True)
    with written_aside(paths[0], overwrite or bool(replaces), inputs) as table:
        asides = [table.with_name(path.name) for path in paths]
        yield asides
        ledger = {"files": {path.name: _digest(path) for path in asides}, "rows": list(rows)}
        ledger_of(table).write_text(json.dumps(ledger), encoding="utf-8")
