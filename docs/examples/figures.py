"""Draw the manual's pictures, by running the code of its pages.

Each picture is a file that a page's own example saves, so the two cannot disagree.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1]


def draw(page: Path, destination: Path) -> None:
    """Run a page's examples, and keep those of their files that the page shows."""
    text = page.read_text("utf-8")
    shown = [name for name in re.findall(r"\(figures/(.+?)\)", text) if f'"{name}"' in text]
    if not shown:
        return

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names = {"__name__": "__main__"}
        for code in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
            exec(code, names)
        for name in shown:
            shutil.copy(name, destination / name)


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 110
    for page in sorted(DOCS.glob("*.md")):
        draw(page, DOCS / "figures")
