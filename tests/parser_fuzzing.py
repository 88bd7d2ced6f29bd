"""Random input for the parsers of formulas, restrictions, kernels, saved fits, weights files and periods.

Each input must give a result or one of spdyn's errors, within a cap on memory and time, and must run no code.
``python -m tests.parser_fuzzing COUNT SEED [TARGET ...]`` prints each input that does not, and then exits with 1.
"""

import contextlib
import copy
import faulthandler
import io
import os
import random
import resource
import signal
import struct
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import scipy.io

import spdyn
from spdyn.design.formulas.sides import check_plain
from spdyn.design.periods import doubt_of_order, time_order
from tests.samples import cross_section, panel, points, weights
from tests.storage.editing import members, written

REFERENCE = Path(__file__).parent / "reference"
MOST_BYTES = 1_000_000_000
"""Beyond what the libraries have taken before the first input."""
MOST_SECONDS = 30
"""Of the processor, for one input, which usually takes a hundredth of a second."""
CODE = "open('ran','w')"
ODD_NUMBERS = ["0", "1", "-1", "2", "3", "0.5", "30", "999", "1e9", "1e999", "-1e-320", "2147483648", "9" * 20, "nan"]
words = str.split


class Overrun(BaseException):
    """No ``except Exception`` on the way can take it for a fault of the input."""


def garbled(rng, text, pieces):
    """``text`` with a few pieces put in, cut out or repeated."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 2, 4, 8, 40])
        middle = rng.choice([text[:0], rng.choice(pieces), rng.choice(pieces), 2 * text[start:stop]])
        text = text[:start] + middle + text[stop:]
    return text


@cache
def small_map():
    w = weights("queen", 40)
    data = cross_section(w, 0.4)
    rows = np.random.default_rng(0).permutation(40)
    others = {
        "g": np.array(list("abc"))[rows % 3],
        "k": rows % 4,
        "p": rows % 2 == 0,
        "my x": rows + 1.0,
        CODE: rows**2,
    }
    return data.assign(**others), w


COLUMNS = ["x1", "x2", "g", "k", "p", "`my x`", f"`{CODE}`"]
FUNCTIONS = words("log exp sqrt abs where mean median sd np.std minimum center scale poly bs cr cc C I Q Treatment")
KEYWORDS = words("df degree knots levels base ddof axis raw constraints extrapolation contrasts spans_intercept out")
SYMBOLS = [*"+-*/:^~|%`'\"\\{}()[],.=<>&!#@ \n\0é²", "**", "%in%", "(%", "%)", "_factor0_", "_column0_", "lambda", CODE]


def arithmetic(rng, depth):
    kind = rng.randrange(8 if depth else 3)
    if kind < 2:
        return rng.choice(COLUMNS)
    if kind == 2:
        return rng.choice([*ODD_NUMBERS, "'a'", "TRUE", "None", "np", "Sum", "[1, 2]", "['a', 'b', 'c']", "[]"])
    if kind < 5:
        sign = rng.choice(["+", "-", "*", "/", "**", "^", "%", "//", ">", "==", "&", "|", "in", "and"])
        return f"({arithmetic(rng, depth - 1)} {sign} {arithmetic(rng, depth - 1)})"
    return call(rng, depth)


def call(rng, depth):
    arguments = [arithmetic(rng, depth - 1) for _ in range(rng.choice([1, 1, 1, 2, 3]))]
    keywords = [f"{rng.choice(KEYWORDS)}={arithmetic(rng, 0)}" for _ in range(rng.choice([0, 0, 0, 1]))]
    return f"{rng.choice(FUNCTIONS)}({', '.join(arguments + keywords)})"


def terms(rng, depth):
    kind = rng.randrange(8 if depth else 4)
    if kind < 4:
        return call(rng, rng.choice([1, 1, 2, 3])) if kind < 2 else rng.choice([*COLUMNS, "0", "1", "2", "{1}"])
    sign = rng.choice(words("+ + + - * : / %in% **"))
    joined = f"{terms(rng, depth - 1)} {sign} {terms(rng, depth - 1)}"
    return f"({joined})" if kind == 4 else joined


def formula_text(rng):
    text = f"y ~ {terms(rng, 2)}"
    return garbled(rng, text, [*SYMBOLS, f"(%{CODE}%)", f"+{CODE}"]) if rng.random() < 0.4 else text


def formulas(rng):
    text = formula_text(rng)
    yield text
    data, w = small_map()
    check_plain(text)
    fit = spdyn.OLS(text, data, w).fit(checks=False)
    assert np.allclose(fit.predict(data[::-1]), fit.fitted[::-1], rtol=1e-4, atol=1e-4 * data["y"].std())
    fit.impacts(by="variable")


@cache
def small_fit():
    return spdyn.SAR("y ~ x1 + g + log(`my x`)", *small_map()).fit(checks=False)


def restrictions(rng):
    names = [*small_fit().params.index, *ODD_NUMBERS]
    parts = [rng.choice(names) + rng.choice([" + ", " - ", " * ", " / ", " = ", ", "]) for _ in range(rng.randrange(4))]
    text = f"{''.join(parts)}{rng.choice(names)} = {rng.choice(names)}"
    text = garbled(rng, text, SYMBOLS) if rng.random() < 0.5 else text
    yield text
    assert 0 <= small_fit().wald_test(text).pvalue <= 1


def kernels(rng):
    text = rng.choice(["1 / (1 + gamma * d)", "exp(-gamma * d**2)", "where(d < gamma, 1, 0.5)", "kv(1, gamma * d)"])
    text = garbled(rng, text, [*SYMBOLS, *ODD_NUMBERS, "gamma", "*d", "(" * 300, "-" * 1900])
    yield text
    assert np.isfinite(spdyn.weights.decay(points(12), text, k=3).at(0.5).sparse.data).all()


@cache
def saved_members():
    data, w = small_map()
    gaps = panel(w, 4).iloc[3:].assign(kind=pd.Categorical.from_codes(np.arange(197) % 2, ["a", "b"]))
    fits = [
        spdyn.SAR("y ~ x1 + bs(x2, df=3)", data, w, regimes="p", regime_terms=["x1"]).fit(logdet="lanczos"),
        spdyn.OLS("y ~ x1", data, w, absorb=["g", "k"], instruments="x1 ~ x2").fit(cluster="k"),
        spdyn.SpatialPanel("y ~ x1 + kind", gaps, w, unit="id", time="year", missing="absent").fit(),
    ]
    for at, fit in enumerate(fits):
        fit.save(f"{at}.spdyn")
    return [members(path) for path in [*sorted(REFERENCE.glob("format-1/*")), *sorted(Path().glob("?.spdyn"))]]


def places_in(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


def changed_array(rng, content):
    values = np.load(io.BytesIO(content))
    change = rng.choice([
        lambda: values.ravel()[:-1], lambda: values.T, lambda: values[None], lambda: values[:0],
        lambda: values.astype(rng.choice("bilfd?D")), lambda: np.zeros_like(values), lambda: values[::-1],
        lambda: np.full_like(values, rng.choice([-1, 100, np.nan, np.inf])), lambda: np.zeros(200_000, values.dtype),
    ])  # fmt: skip
    buffer = io.BytesIO()
    with contextlib.suppress(ValueError, OverflowError, TypeError):
        values = change()
    np.save(buffer, values)
    return buffer.getvalue()


def saved_fits(rng):
    source = rng.randrange(len(saved_members()))
    manifest, content = copy.deepcopy(saved_members()[source])
    if rng.random() < 0.25:
        name = rng.choice(sorted(content))
        content[name] = changed_array(rng, content[name])
        yield source, name, content[name][:200]
    else:
        places = list(places_in(manifest))
        (node, key), (other, other_key) = rng.choice(places), rng.choice(places)
        long = {"type": "range", "start": 0, "stop": 10 ** rng.randrange(10), "step": 1, "name": None}
        values = [None, True, 0, -1, 10**4, 10**9, 10**30, 0.5, 1e308, "", CODE, [], {}, long, formula_text(rng)]
        values += [{"ref": rng.randrange(len(manifest["objects"]))}, copy.deepcopy(other[other_key])] * 4
        before, node[key] = node[key], rng.choice(values)
        yield source, key, before, node[key]
    spdyn.load(written("fit.spdyn", manifest, content))


@cache
def weights_files():
    w = spdyn.simulate.lattice(3, 3)
    links = w.sparse.tocoo()
    table = pd.DataFrame({"from": links.row + 1, "to": links.col + 1, "weight": links.data})
    table.to_excel("links.xlsx", index=False)
    table.to_parquet("links.parquet")
    scipy.io.savemat("sparse.mat", {"W": w.sparse})
    scipy.io.savemat("dense.mat", {"W": w.sparse.toarray()}, do_compression=True)
    scipy.io.savemat("old.mat", {"W": w.sparse}, format="4")
    for code, flag in (("i", False), ("q", True)):
        rows = b"".join(struct.pack(f"<3{code}2d", unit, 1, (unit + 1) % 5, 1, 1) for unit in range(5))
        header = f"VERSION@10.1;UNIQUEID@ID;HASID64@{flag}\n".encode()
        Path(f"{code}.swm").write_bytes(header + struct.pack(f"<2{code}", 5, 1) + rows)
    examples = Path(libpysal.__file__).parent / "examples"
    bundled = [next(examples.rglob(name)) for name in ("*.wk1", "arcgis_ohio.dbf", "arcgis_txt.txt", "stata_full.txt")]
    own = [path for suffix in ("xlsx", "parquet", "mat", "swm") for path in sorted(Path().glob(f"*.{suffix}"))]
    from_r = [path for path in sorted((REFERENCE / "spdep").iterdir()) if path.suffix != ".R"]
    return [(path.name, path.read_bytes()) for path in [*from_r, *bundled, *own]]


def weights_file(rng):
    name, content = rng.choice(weights_files())
    pieces = [text.encode() for text in [*ODD_NUMBERS, *' \n,;"\t.-x']] + [b"\0", b"\xff" * 4, b"\xff\xff\xff\x7f"]
    if rng.random() < 0.5:
        content = garbled(rng, content, pieces)
    else:
        # A change in place leaves a binary format's offsets valid, and its header is where the sizes are.
        piece, at = rng.choice(pieces), rng.randrange(min(len(content), rng.choice([60, 300, 10**6])))
        content = content[:at] + piece + content[at + len(piece) :]
    options = {"records": rng.choice([None, None, True, False]), "values": rng.choice([None, "binary", "inverse"])}
    path = Path("changed") / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    yield name, options, content[:400]
    w = spdyn.weights.read(path, **options)
    assert np.isfinite(w.sparse.data).all()


DATE_FORMS = words("%Y %y %m.%Y %m%Y %y-%b %b%y %Y-%m %G%V %Y-W%V %d/%m/%Y %y-%m-%d %d%b%Y %Y%m%d %Y.%m t%j %d-%b %c")
DATE_FORMS += ["Q%m-%y", "%mQ%Y", "%Y/%y", "%Y-%m-%dT%H:%M+01:00", "%B %d, %Y"]


def periods(rng):
    start = pd.Timestamp(rng.choice([1700, 1968, 1999, 2018, 2200]), rng.randint(1, 12), 1)
    dates = pd.date_range(start, periods=rng.choice([1, 2, 3, 13]), freq=rng.choice(["MS", "ME", "7D", "YS", "h"]))
    labels = list(dates.strftime(rng.choice(DATE_FORMS)))
    pieces = [*ODD_NUMBERS, *"-/. _qwT:+٣²", "0000", "9999", "may", "99"]
    seed = rng.random()
    for at in range(len(labels)) if rng.random() < 0.6 else [0]:
        labels[at] = garbled(random.Random(seed), labels[at], pieces)
    index = pd.Index(labels)
    if rng.random() < 0.5:
        with contextlib.suppress(ValueError):
            index = pd.Index(pd.to_numeric(labels))
    index = index.dropna().unique()
    index = pd.CategoricalIndex(index, ordered=True) if rng.random() < 0.1 else index
    yield list(index)
    with contextlib.suppress(spdyn.SpdynError):
        spdyn.wide_to_long(pd.DataFrame(1.0, ["a"], [f"v{label}" for label in index]), "v")
    order = time_order(index, "t", even=False)
    assert sorted(order) == list(range(len(index)))
    assert list(time_order(index[order], "t", even=False)) == sorted(order)
    doubt_of_order(index[order])
    time_order(index, "t", even=True)


TARGETS = {target.__name__: target for target in (formulas, restrictions, kernels, saved_fits, weights_file, periods)}
"""Each makes an input, yields what describes it, and then tries it."""


def outcome_of(target, rng):
    """One of ``result``, ``refused`` and ``FAULT``."""
    steps = target(rng)
    description = next(steps)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        try:
            next(steps, None)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            assert not Path("ran").exists(), "code was run"
    except spdyn.SpdynError:
        return "refused"
    except (Exception, Overrun) as error:
        Path("ran").unlink(missing_ok=True)
        frames = traceback.extract_tb(error.__traceback__)
        place = next((frame for frame in reversed(frames) if f"spdyn{os.sep}" in frame.filename), frames[-1])
        print(
            f"{target.__name__}: {error!r:.150} at {Path(place.filename).name}:{place.lineno} for {description!r:.400}"
        )
        return "FAULT"
    return "result"


def overrun(*_):
    raise Overrun


def main(count, seed, *names):
    warnings.simplefilter("ignore")
    faulthandler.enable()
    signal.signal(signal.SIGPROF, overrun)
    faults = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in names or TARGETS:
            # The first input loads the libraries, whose threads reserve address space by the number of cores.
            outcomes = Counter([outcome_of(TARGETS[name], random.Random(f"{seed} 0"))])
            in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            unlimited = resource.getrlimit(resource.RLIMIT_AS)
            resource.setrlimit(resource.RLIMIT_AS, (in_use + MOST_BYTES, unlimited[1]))
            outcomes.update(outcome_of(TARGETS[name], random.Random(f"{seed} {at}")) for at in range(1, int(count)))
            resource.setrlimit(resource.RLIMIT_AS, unlimited)
            print(name, dict(outcomes), flush=True)
            faults += outcomes["FAULT"]
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
