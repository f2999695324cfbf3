"""Run the guide's sections, and store what they print and draw."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

GUIDE = Path(__file__).resolve().parent.parent / "docs" / "guide.md"
# A block of code, then perhaps what it prints, then perhaps its figure.
BLOCK = re.compile(
    r"(```python\n(?P<code>.*?)```\n)(?:\n```text\n(?P<printed>.*?)```\n)?(?P<link>\n!\[[^\n]*\]\((?P<figure>.*?)\)\n)?",
    re.DOTALL,
)


def sections():
    """The text before the first heading, and then each section."""
    return re.split(r"^(?=## )", GUIDE.read_text(encoding="utf-8"), flags=re.MULTILINE)


def run(section, figures):
    """The section, with what it prints now. Its figures are saved under the folder ``figures``."""
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    names = {}

    def rewritten(block):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(block["code"], names)
        assert len(plt.get_fignums()) == bool(block["figure"]), (
            f"One figure must follow just those that draw:\n{block[1]}"
        )
        if block["figure"]:
            plt.savefig(figures / Path(block["figure"]).name, dpi=80, metadata={"Software": None})
            plt.close()
        printed = re.sub(r" +$", "", output.getvalue(), flags=re.MULTILINE)
        return block[1] + f"\n```text\n{printed}```\n" * bool(printed) + (block["link"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            return BLOCK.sub(rewritten, section)
        finally:
            plt.close("all")


if __name__ == "__main__":
    GUIDE.write_text("".join(run(section, GUIDE.parent / "figures") for section in sections()), encoding="utf-8")
