"""How a training went. A fit can hold this without importing Lightning."""

from dataclasses import dataclass, field
from typing import Any

from torchdenoise.errors import Note


@dataclass(frozen=True)
class Training:
    """``summary`` holds plain JSON values, and ``logger`` is Lightning's, if it can still be written to."""

    summary: dict[str, Any] = field(repr=False)
    warnings: list[Note]
    logger: Any = field(default=None, repr=False)
