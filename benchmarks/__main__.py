"""`python -m benchmarks`: print the tables, and write them with the figure."""

import argparse
import os
from importlib import import_module
from pathlib import Path

from benchmarks.figure import draw
from noma_opt.progress import silenced

SECTIONS = (
    "solvers",
    "growth",
    "quality",
    "non_convex",
    "published",
    "networks",
    "other_programs",
    "terms",
    "conic_tree",
    "gradients",
    "clustering",
    "first_run",
    "sweep",
    "release",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    os.environ.setdefault("NOMA_OPT_COMPILE", "always")  # Time machine code, never the interpreter.
    tables = {}
    for section in arguments.only:
        with silenced():
            tables[section] = import_module(f"benchmarks.{section}").run(arguments.quick)
        text = "\n".join(table.markdown() for table in tables[section])
        print(text, flush=True)
        (arguments.out / f"{section}.md").write_text(text, encoding="utf-8")
    if {"solvers", "growth"} <= set(tables):
        draw(tables["solvers"][1], *tables["growth"][:2]).savefig(arguments.out / "benchmarks.png", dpi=110)


if __name__ == "__main__":
    main()
