"""Data with an endogenous regressor z, whose outside instruments are q1 and q2."""

import numpy as np
import pandas as pd

from tests.samples import shuffled, solver

FORMULA, INSTRUMENTS, KEYS = "y ~ x1 + z", "z ~ q1 + q2", {"unit": "id", "time": "year"}
SLOPES = {"x1": 1.0, "z": 0.5}


def _draw(rng, w, lam, strength, endogeneity, errors, common=0.0):
    """The variables, and Xβ + u. x1 is smooth over the map."""
    x1, q1, q2, v = rng.standard_normal((4, w.n))
    x1 = solver(w, 0.5)(x1)
    shock = rng.standard_normal(w.n) if errors != "skewed" else rng.exponential(size=w.n) - 1
    if errors == "unequal":
        shock *= np.sqrt(0.2 + 0.4 * q1**2 + 0.4 * x1**2)
    if errors == "clustered":
        zones = np.arange(w.n) % 100
        q1, shock = (0.7 * each + 0.7 * rng.standard_normal(100)[zones] for each in (q1, shock))
    z = 0.3 * x1 + strength * (q1 + 0.5 * q2) + endogeneity * shock + v
    return {"x1": x1, "z": z, "q1": q1, "q2": q2}, x1 + 0.5 * z + solver(w, lam)(shock + common)


def section(w, rho=0.0, lam=0.0, seed=0, strength=1.0, endogeneity=0.7, errors="normal"):
    columns, mean = _draw(np.random.default_rng(seed), w, lam, strength, endogeneity, errors)
    zones = [f"g{each % 100}" for each in range(w.n)]
    return shuffled(pd.DataFrame({"y": solver(w, rho)(1 + mean), **columns, "zone": zones}, w.ids), seed)


def long_panel(w, periods, rho=0.0, lam=0.0, tau=0.0, eta=0.0, seed=0, endogeneity=0.7, errors="normal"):
    """The unit effects are random, and share the error's filter."""
    rng = np.random.default_rng(seed)
    effects, y, frames = rng.standard_normal(w.n), np.zeros(w.n), []
    for t in range(-10 * bool(tau), periods):
        columns, mean = _draw(rng, w, lam, 1.0, endogeneity, errors, effects)
        y = solver(w, rho)(1 + mean + tau * y + eta * (w.sparse @ y))
        if t >= 0:
            frames.append(np.column_stack([y, *columns.values()]))
    keys = {"id": np.tile(w.ids, periods), "year": np.arange(2000, 2000 + periods).repeat(w.n)}
    return shuffled(pd.DataFrame(np.vstack(frames), columns=["y", *columns]).assign(**keys), seed)
