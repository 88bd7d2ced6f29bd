"""Measure, and rewrite docs/performance.md with its plot and its CSV. Needs Linux, and R with sf and spatialreg."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from tools.pages import with_block

from . import fits, models, scaling, whole_job
from .measure import Bench

DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = {
    "whole-job": whole_job.against_the_copy,
    "others": whole_job.against_others,
    "stages": whole_job.stages,
    "peers": fits.peers,
    "profiles": fits.profiles,
    "limit": fits.limit,
    "moments": fits.moments,
    "models": models.at_a_million,
    "dearer": models.dearer,
    "extremes": fits.extremes,
    "machine": fits.machine,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"print only these, of: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="a tenth of the size; prints only")
    parser.add_argument("--data", type=Path, help="keep the generated data and the measurements in this folder")
    parser.add_argument("--resume", action="store_true", help="go on with the run that --data holds")
    arguments = parser.parse_args()
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (arguments.data or Path(scratch)).resolve()).mkdir(exist_ok=True)
        bench = Bench(folder, arguments.resume)
        for name in arguments.sections or SECTIONS:
            text = SECTIONS[name](bench, 10 if arguments.quick else 1)
            print(text, end="\n\n", flush=True)
            page = with_block(page, name, text)
        if not (arguments.quick or arguments.sections):
            scaling.draw(bench, DOCS / "images" / "scaling.png")
            scaling.on_real_layers(bench)
            bench.write_csv(DOCS / "performance.csv")
            (DOCS / "performance.md").write_text(page, encoding="utf-8")


main()
