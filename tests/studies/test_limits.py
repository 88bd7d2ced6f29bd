"""Sizes beyond their limits are refused before any work."""

import numpy as np
import pytest

import spdyn
from spdyn import simulate
from tests.samples import cross_section

SMALL, LARGE = simulate.lattice(3, 3), simulate.lattice(150, 150)
TOO_LARGE = {
    "rows": lambda: simulate.lattice(10**9, 1),
    "area": lambda: simulate.lattice(np.int32(2**16), np.int32(2**16)),
    "blocks": lambda: simulate.lattice(3, 3, blocks=10**8),
    "points": lambda: simulate.delaunay(10**9),
    "regressors": lambda: simulate.cross_section(LARGE, beta=np.ones(10**5)),
    "periods": lambda: simulate.sdpd(SMALL, 10**9),
    "burn-in": lambda: simulate.sdpd(SMALL, 5, burn_in=10**9),
    "burn-in on a large map": lambda: simulate.sdpd(LARGE, 5, burn_in=10**5),
    "cells": lambda: simulate.static_panel(LARGE, 50_000),
    "changing weights": lambda: simulate.endogenous_sdpd(LARGE, 5_000),
    "their burn-in": lambda: simulate.endogenous_sdpd(SMALL, 5, burn_in=10**9),
    "replications": lambda: simulate.monte_carlo(float, float, 10**9),
    "workers": lambda: simulate.monte_carlo(float, float, 2, n_jobs=10**5),
    "published tables": lambda: spdyn.replicate("handbook", replications=10**9),
    "candidates": lambda: spdyn.search([f"y ~ x{each}" for each in range(1000)], cross_section(SMALL), [SMALL] * 1000),
}


@pytest.mark.parametrize("size", TOO_LARGE)
def test_the_limit_is_stated(size):
    with pytest.raises(spdyn.SizeError, match=r"(at most|the limit is) \d"):
        TOO_LARGE[size]()


@pytest.mark.parametrize("generate", [simulate.sdpd, simulate.endogenous_sdpd])
@pytest.mark.parametrize("burn_in", [-1, 2.5, "3"])
def test_a_burn_in_is_a_count(generate, burn_in):
    with pytest.raises(spdyn.OptionError, match="burn_in must be a whole number"):
        generate(SMALL, 3, burn_in=burn_in)
