"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

# Shorter work shows no bar.
_QUIET_SECONDS = 2.0


@contextmanager
def bar(total: int | None, description: str, show: bool | None, delay: float = _QUIET_SECONDS) -> Iterator[Any]:
    """Open a tqdm bar. With ``show=None`` it appears only on long work in a terminal or a notebook."""
    # Not tqdm.auto, which changes the warning filters as it is imported, and warns if it finds no widgets.
    in_notebook = "ipykernel" in sys.modules
    module = import_module("tqdm.notebook" if in_notebook and find_spec("ipywidgets") else "tqdm.std")

    class Bar(module.tqdm):  # type: ignore[name-defined]
        monitor_interval = 0  # tqdm's monitor thread would outlive the bar

    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    meter = Bar(
        total=total,
        desc=description,
        disable=not (watched if show is None else show),
        delay=0 if show else delay,
        leave=bool(show),
        miniters=0,
    )
    with meter:
        yield meter


@contextmanager
def showing_compilation(show: bool | None) -> Iterator[None]:
    """Show a bar that counts our loops as they are compiled, which happens once after an installation."""
    if show is False:
        yield
        return
    from numba.core import event

    meters: list[Any] = []

    class Counter(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("xdiffcast."):
                if not meters:  # numba compiles one loop at a time
                    meters.append(stack.enter_context(bar(None, "compiling, on first use only", show, 0)))
                meters[0].update()

        def on_end(self, ended: Any) -> None:
            pass

    with ExitStack() as stack, event.install_listener("numba:compile", Counter()):
        yield
