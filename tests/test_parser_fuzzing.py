"""Seeded random input for each parser, in a process of its own, which has the caps and may crash."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The caps on memory and time are those of Linux")


@pytest.mark.parametrize(("count", "seed"), [(150, 0), pytest.param(2_000, 1, marks=pytest.mark.heavy)])
def test_every_input_gives_a_result_or_a_named_error(count, seed):
    command = [sys.executable, "-m", "tests.parser_fuzzing", str(count), str(seed)]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    outcomes = [ast.literal_eval(line.partition(" ")[2]) for line in run.stdout.splitlines()]
    # Inputs that were all refused would show nothing of what lies behind the first check.
    assert [min(counts["result"], counts["refused"]) > count / 30 for counts in outcomes] == [True] * 6
