"""Parsing the rows of a text table in batches, into a scratch file, so that its length does not matter."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from torchdenoise.errors import InputError, Note, warn
from torchdenoise.io.cells import decimal_mark, is_moment, number, split_moments
from torchdenoise.io.lazy import LazyArray, take, transformed
from torchdenoise.io.problems import warn_of_cut
from torchdenoise.io.readers.text_layout import BLANK, MOMENT, NUMBER, Layout, is_blank, is_comment, split
from torchdenoise.io.scratch import Scratch
from torchdenoise.limits import MAX_CHANNELS

HEAD_BYTES, BATCH_CHARACTERS = 2**16, 2**21
# More lines of words than these after the table are not a footer.
FOOTER_LINES = 20
# With a longer list, cp1252 is taken for other code pages.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# By the library's measure, a table full of symbols reaches about 1, and UTF-16 that is read as UTF-8 over 3.
MOST_CHAOS = 2.0
# Before version 3.1, pandas drops the last digits of a number unless it is told not to.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


def open_text(path: Path, encoding: str | None) -> IO[str]:
    """Open a text file, which may be compressed."""
    opener: Any = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}.get(path.suffix.lower(), open)
    if encoding is None:
        with opener(path, "rb") as file:
            head = file.read(HEAD_BYTES)
        # The head must not end within a character.
        end = head.rfind(b"\n") // 4 * 4 if len(head) == HEAD_BYTES else None
        matches = from_bytes(head[:end], cp_isolation=ENCODINGS, threshold=MOST_CHAOS)
        # The library ranks by how much a text is like prose, and so may prefer cp1252 to valid UTF-8.
        best = min(matches, key=lambda match: (match.encoding != "utf_8", match.chaos), default=None)
        if best is None or "\0" in str(best).rstrip("\0"):
            raise InputError(
                f"{path} is neither text nor a known format. Name its format with data.format, or its encoding with "
                "data.encoding. For raw binary give data.dtype, data.channels and data.fs."
            )
        encoding = best.encoding
    text: IO[str] = opener(path, "rt", encoding=encoding, errors="replace")
    if text.read(1) != "\ufeff":
        text.seek(0)
    return text


def batches(file: IO[str]) -> Iterator[str]:
    """Yield the rest of a file in pieces of whole lines."""
    while text := file.read(BATCH_CHARACTERS) + file.readline():
        yield text


def parsed(text: str, delimiter: str, types: list[Any], **options: Any) -> pd.DataFrame:
    """Return some lines as a table with these types. A line with too many cells is a ``ValueError``."""
    options |= _EXACT | {"sep": r"\s+" if delimiter == " " else delimiter, "skipinitialspace": True}
    frame = pd.read_csv(io.BytesIO(text.encode()), names=range(len(types)), dtype=dict(enumerate(types)), **options)
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("its rows have more cells than its header")
    return frame


class Rows:
    """The rows of a table, from the position of its file on.

    Attributes:
        words: For each column of words or of dates, the line in which each word or day first stands.
        moments: For each column of dates or times, the seconds into the day and the zones' offsets, batch by batch.
    """

    def __init__(self, path: Path, file: IO[str], layout: Layout) -> None:
        self.path, self.layout = path, layout
        self.decimal = layout.decimal
        self.words: dict[int, dict[str, int]] = defaultdict(dict)
        self.moments: dict[int, list[np.ndarray]] = defaultdict(list)
        self._count = 0
        self._scratch = Scratch()
        self._footer: list[InputError] = []
        line = layout.first_line
        for text in batches(file):
            frame = self._in_one_go(text)
            self._store(self._line_by_line(text, line) if frame is None else frame, line)
            line += text.count("\n")
        if self._footer:
            warn(
                Note(
                    "entries-skipped",
                    f"{path}: {len(self._footer)} lines of text after the table were skipped.",
                    file=str(path),
                    lines=len(self._footer),
                )
            )

    def column(self, index: int) -> LazyArray:
        """Return a column's numbers, its words, or the days of its dates as text."""
        values = take(self._scratch.array(np.float64, (self._count, len(self.layout.kinds))), 1, index)
        if index not in self.words:
            return values
        words = np.array([*self.words[index], ""])
        return transformed(values, words.dtype, lambda codes: words[codes.astype(int)])

    def _in_one_go(self, text: str) -> pd.DataFrame | None:
        """Return a batch as pandas parses it, or None unless it has only whole rows of plain cells."""
        kinds, delimiter = self.layout.kinds, self.layout.delimiter
        if self._footer or text.startswith(("#", "%")) or "\n#" in text or "\n%" in text:
            return None
        try:
            types = [float if kind in (NUMBER, BLANK) else object for kind in kinds]
            frame = parsed(text, delimiter, types, decimal=self.decimal or ".")
        except ValueError:
            return None
        last = frame.iloc[-1] if len(frame) else []
        if any(kind == MOMENT and not is_moment(str(cell)) for kind, cell in zip(kinds, last, strict=False)):
            return None
        is_missing = frame.isna().to_numpy()
        is_short = is_missing.any() if delimiter == " " else text.count(delimiter) != len(frame) * (len(kinds) - 1)
        return None if is_short or is_missing.all(1).any() else frame

    def _line_by_line(self, text: str, first: int) -> pd.DataFrame:
        """Return a batch without its comments, its repeated headers, a footer, and a last row that is unfinished."""
        lines = {index: line for index, line in enumerate(io.StringIO(text), first) if not is_blank(line)}
        passed_over = {line.strip() for line in self.layout.above}
        kept = {i: line for i, line in lines.items() if not is_comment(line) and line.strip() not in passed_over}
        cut = {index: split(line, self.layout.delimiter) for index, line in kept.items()}
        cells = ((index, cell) for index, row in cut.items() for cell in row)
        self.decimal = self.decimal or decimal_mark(cells, str(self.path))
        rows = []
        for index, row in cut.items():
            try:
                rows.append(self._values(row, f"{self.path}, line {index}"))
            except InputError as error:
                is_row = row[0] and (number(row[0], self.decimal or ".") is not None or is_moment(row[0]))
                if is_row and not kept[index].endswith("\n") and len(row) <= len(self.layout.kinds):
                    warn_of_cut(self.path, "row")
                    continue
                self._footer.append(error)
                if not is_row and len(self._footer) <= FOOTER_LINES:
                    continue
            if self._footer:
                raise self._footer[0]
        return pd.DataFrame(rows, columns=range(len(self.layout.kinds)), dtype=object)

    def _values(self, cells: list[str], where: str) -> list[Any]:
        kinds, decimal = self.layout.kinds, self.decimal or "."
        has_more = any(own and number(own, decimal) is not None for own in cells[len(kinds) :])
        if has_more or len(cells) < self.layout.fewest_cells:
            raise InputError(
                f"{where}: {len(cells)} cells where the table has {len(kinds)}. The file is truncated there, or needs "
                "data.delimiter."
            )
        values: list[Any] = []
        for kind, cell in zip(kinds, [*cells, *[""] * len(kinds)], strict=False):
            values.append(number(cell, decimal) if kind in (NUMBER, BLANK) else cell)
            if (kind == NUMBER and values[-1] is None) or (kind == MOMENT and cell and not is_moment(cell)):
                raise InputError(
                    f"{where}: {cell[:40]!r} is not a {kind}. Mend it, leave the cell empty, or set data.decimal."
                )
        return values

    def _store(self, frame: pd.DataFrame, line: int) -> None:
        values = np.empty(frame.shape)
        for index, kind in enumerate(self.layout.kinds):
            if kind in (NUMBER, BLANK):
                values[:, index] = frame[index].to_numpy(float)
                continue
            cells = frame[index].fillna("").astype(str)
            if kind == MOMENT:
                days, seconds, offsets = split_moments(cells)
                if len(bad := np.flatnonzero(np.isnan(seconds) & (cells != ""))):
                    where = f"{self.path}, line {line + bad[0]}"
                    raise InputError(f"{where}: {cells[bad[0]]!r} is no date or time in a known zone. Mend it.")
                self.moments[index].append(np.stack([seconds, offsets]))
                cells = days
            values[:, index] = self._codes(cells.str.strip(), self.words[index], line)
        self._scratch.append(values)
        self._count += len(values)

    def _codes(self, cells: pd.Series, known: dict[str, int], line: int) -> np.ndarray:
        # More different words than there may be channels are remarks, which nothing reads.
        if len(known) <= MAX_CHANNELS:
            for row, word in cells.drop_duplicates().items():
                known.setdefault(word, line + row)
        return np.asarray(pd.Index(list(known)).get_indexer(cells))
