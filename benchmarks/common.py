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


def publish(name, text):
    """Print a result, and put it between its markers in the docs."""
    print(text, flush=True)
    opening, closing = f"<!-- measured: {name} -->", "<!-- end -->"
    (page,) = (path for path in DOCS.glob("*.md") if opening in path.read_text(encoding="utf-8"))
    before, rest = page.read_text(encoding="utf-8").split(opening)
    page.write_text(f"{before}{opening}\n\n{text}\n{rest[rest.index(closing) :]}", encoding="utf-8")
