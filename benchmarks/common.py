"""What the benchmarks share."""

import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

DOCS = Path(__file__).parent.parent / "docs"
CACHE = Path(__file__).parent / "cache"


@contextmanager
def stopwatch():
    watch, start = SimpleNamespace(seconds=None), time.perf_counter()
    yield watch
    watch.seconds = time.perf_counter() - start


def table(header, rows):
    """As Markdown, with three decimals."""

    def line(cells):
        return "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)]) + "\n"


def publish(name, text, folder=DOCS / "results"):
    """Print a result, and write it where the docs include it from."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)
