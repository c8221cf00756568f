"""The files that ``pulses`` writes: the table, its summary and its page."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchdenoise.campaign.channel_events import Columns, Summary
from torchdenoise.io.output import check_output
from torchdenoise.io.own_tables import check_replaceable, table_written
from torchdenoise.io.problems import PathLike
from torchdenoise.io.tables import table_format, table_writer
from torchdenoise.report.campaign import Spectrum
from torchdenoise.version import __version__


def stored_summary(path: Path) -> Summary | None:
    """Return the summary in a file, or None if there is none or if it holds something else."""
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and summary.get("kind") == "events" else None


@dataclass(frozen=True)
class EventFiles:
    """``protected`` are the command's inputs."""

    table: Path
    protected: Sequence[PathLike]

    @property
    def page(self) -> Path:
        return self.table.with_suffix(".html")

    @property
    def summary(self) -> Path:
        """A user's own file of the usual name stays as it is."""
        usual = self.table.with_suffix(".json")
        return (
            self.table.with_name(f"{self.table.name}.json") if usual.exists() and not stored_summary(usual) else usual
        )

    @property
    def parts(self) -> Path:
        return self.table.with_name(f"{self.table.stem}-parts")

    @property
    def paths(self) -> list[Path]:
        return [self.table, self.page, self.summary]

    def check(self, overwrite: bool, may_grow: bool = False) -> None:
        """Refuse before the work what cannot be written. A table that ``may_grow`` need only be untouched."""
        table_format(self.table)
        for path in self.paths:
            check_output(path, overwrite or may_grow, self.protected)
        if may_grow and not overwrite:
            check_replaceable(self.paths)

    def write(
        self,
        runs: Iterable[tuple[Columns, list[Summary]]],
        energy_unit: str,
        summarize: Callable[[list[Summary]], Summary],
        draw: Callable[[Summary, Spectrum], str],
        overwrite: bool,
        row_keys: Sequence[str],
    ) -> Summary:
        """Write each run's rows as they come, and then the summary and the page of all of them."""
        done, spectrum, about = [], Spectrum(), {"energy_unit": energy_unit, "version": __version__}
        with table_written(self.paths, row_keys, overwrite, self.protected) as (table, page, beside):
            with table_writer(table, about) as append:
                for columns, summaries in runs:
                    append(columns)
                    spectrum.add(columns)
                    done += summaries
            summary = summarize(done) | {"table": self.table.name}
            beside.write_text(json.dumps(summary, indent=1), encoding="utf-8")
            page.write_text(draw(summary, spectrum), encoding="utf-8")
        return summary
