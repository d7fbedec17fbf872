"""What a file holds, and how the caller wants it read."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class ReadOptions:
    """None leaves a choice to the reader."""

    key: str | None = None
    missing: bool = False
    header: bool | None = None
    labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    colour: bool = False
    memory_limit: float | None = None


@dataclass
class Dataset:
    array: Any
    notes: list[str] = field(default_factory=list)  # what the reader decided, for the summary
    column_names: list[str] | None = None
    row_labels: list[str] | None = None
    pixel_type: str | None = None  # of an image
