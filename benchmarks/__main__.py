"""Measure, and rewrite the tables of docs/performance.md. Needs Linux, and R with spatialreg."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from tools.pages import with_block

from . import scaling
from .measure import Bench
from .sections import SECTIONS

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"print only these, of: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="a tenth of the size; prints only")
    parser.add_argument("--write", action="store_true", help="put the named sections on the page too")
    parser.add_argument("--data", type=Path, help="keep the generated data in this folder")
    arguments = parser.parse_args()
    page = PAGE.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench((arguments.data or Path(scratch)).resolve())
        for name in arguments.sections or SECTIONS:
            text = SECTIONS[name](bench, 10 if arguments.quick else 1)
            print(text, end="\n\n", flush=True)
            page = with_block(page, name, text)
            if arguments.write and not arguments.quick:
                PAGE.write_text(page, encoding="utf-8")
        if not (arguments.quick or arguments.sections):
            PAGE.write_text(page, encoding="utf-8")
            scaling.draw(bench, 1)


main()
