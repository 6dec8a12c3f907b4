"""Run the studies, and write their tables and figures into the manual."""

from __future__ import annotations

import argparse
import importlib
import re
import time
from pathlib import Path

import pandas as pd
from lab import Lab

STUDIES = (
    "populations",
    "prediction",
    "flexible",
    "unknowns",
    "handover",
    "scores",
    "many",
    "focus",
    "defaults",
    "random_analyses",
    "calibrated",
    "intervals",
    "imputation",
    "compatible",
    "folds",
    "rare",
    "schomaker",
    "zhang",
    "wei",
    "xie",
    "yuan",
)
PAGES = ("evidence.md", "replications.md")
DOCS = Path(__file__).resolve().parents[2] / "docs"


def markdown(table: pd.DataFrame) -> str:
    flat = table.reset_index()
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in flat]
    rows = [header, ["---"] * len(header), *flat.astype(object).fillna("").to_numpy()]
    return "\n".join(f"| {' | '.join(str(cell).strip() for cell in row)} |" for row in rows)


def publish(lab: Lab, docs: Path) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->``."""
    pages = {docs / name: (docs / name).read_text(encoding="utf-8") for name in PAGES}
    for name, table in lab.tables.items():
        for page, text in pages.items():
            if slot := re.search(rf"<!-- {name} -->(.*?)<!-- end -->", text, re.S):
                pages[page] = (
                    f"{text[: slot.start(1)]}\n\n{markdown(table)}\n\n{text[slot.end(1) :]}"
                )
                break
        else:
            raise SystemExit(f"No page has a place for the table {name}.")
    for page, text in pages.items():
        page.write_text(text, encoding="utf-8")
    for name, figure in lab.figures.items():
        figure.savefig(docs / "figures" / f"{name}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--quick", action="store_true", help="only try them, and write nothing")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: all cores)")
    arguments = parser.parse_args()
    if set(arguments.names) - set(STUDIES):
        parser.error(f"the studies are {', '.join(STUDIES)}")
    for name in arguments.names or STUDIES:
        lab, start = Lab(arguments.quick, arguments.jobs), time.perf_counter()
        importlib.import_module(name).run(lab)
        for title, table in lab.tables.items():
            print(f"{title}\n{markdown(table)}\n")
        print(f"{name} took {time.perf_counter() - start:.0f} s\n", flush=True)
        if not lab.quick:
            publish(lab, DOCS)


if __name__ == "__main__":
    main()
