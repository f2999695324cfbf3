"""The progress bar."""

import sys
import warnings
from typing import Any

_QUIET_SECONDS = 2.0


def bar(total: int | None, description: str, show: bool | None) -> Any:
    """A tqdm bar. With ``show=None`` it appears only on long work in a terminal or a notebook."""
    with warnings.catch_warnings():
        # Without ipywidgets a notebook gets the text bar, which needs no apology.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's monitor thread would outlive the bar

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return Bar(
        total=total,
        desc=description,
        disable=not (watched if show is None else show),
        delay=0 if show else _QUIET_SECONDS,
        leave=bool(show),
    )
