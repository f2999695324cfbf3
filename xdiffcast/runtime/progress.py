"""The progress bar."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 2.0


@contextmanager
def bar(total: int | None, description: str, show: bool | None) -> Iterator[Any]:
    """A tqdm bar. With ``show=None`` it appears only on long work in a terminal or a notebook."""
    with warnings.catch_warnings():
        # Without ipywidgets a notebook gets the text bar, which needs no apology.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's monitor thread would outlive the bar

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    meter = Bar(
        total=total,
        desc=description,
        disable=not (watched if show is None else show),
        delay=0 if show else _QUIET_SECONDS,
        leave=bool(show),
        miniters=0,
    )
    done = threading.Event()

    def tick() -> None:
        while not done.wait(1.0):  # shows that a long task is alive
            meter.update(0)

    ticker = threading.Thread(target=tick, daemon=True)
    with meter:
        if not meter.disable:
            ticker.start()
        try:
            yield meter
        finally:
            done.set()
            if ticker.is_alive():
                ticker.join()
