"""The progress bar."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(unit: str, total: int | None = None) -> "tqdm":
    from tqdm.auto import tqdm

    return tqdm(unit=unit, total=total, leave=False, dynamic_ncols=True)
