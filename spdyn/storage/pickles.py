"""A pickled result: its .spdyn bytes, and beside them whatever the format would change or refuse.

The pickle names only ``spdyn._unpickle`` and the user's own objects, so our classes are free to move. Pickles hold the
keys of ``beside``, which therefore never change:

values
    What the format cannot hold exactly, such as a frame with a column of objects. The bytes refer to it by position.
data_attrs, shapes_attrs
    pandas' ``attrs``, whose mark keeps an output off the file that the data were read from.
kernel
    The function of a decay.
sealed
    Why the formula is not evaluated. A stranger's formula stays unrun, though the pickle itself is trusted.
sides
    Those of a formula that gives other values each time, and so cannot be learned again.
class
    A user's subclass.

Attributes that were set on the result are the pickle's state, so that they may refer to the result itself.
"""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import spdyn

from .._errors import FileError, ignoring_warnings
from .._messages import Message, as_records, from_records
from .._progress import silenced
from .._threads import serial_blas
from ..design.design import Design
from ..results.classes.result import Result
from ..results.interface import decay_family_of, fit_of, restore_release
from ..weights.interface import own_kernel
from .allowance import Allowance
from .archive import ArchiveReader, ArchiveWriter, Unknown
from .codec import Codec, Encoder, Unstorable
from .files import codecs, read_contents, write_contents
from .formulas import can_be_learned_again, sealed_reason, sealed_sides
from .frames import is_stored_exactly
from .rebuilding import rebuilt

_REBUILT_ATTRIBUTES = {
    *("_fit", "_estimated_by", "_remarks", "_names", "_errors", "numerics"),
    *("_family", "_profile", "_reach"),
    *("_engines", "_equation", "_weights_estimate"),
}
"""Those that the bytes give back. Plain public ones, such as ``converged``, are not here: a user may have set them."""
_JSON_TYPES = (type(None), bool, int, float, str, list, tuple, dict)


def reduced(result: Result) -> tuple[Any, ...]:
    """What ``Result.__reduce__`` returns."""
    content = io.BytesIO()
    with _quietly(), zipfile.ZipFile(content, "w") as archive:
        # A pickle is mostly on its way to another process, and deflating would take longer than the journey.
        writer = ArchiveWriter(archive, deflate=False)
        encode = _ExactEncoder(writer)
        write_contents(result, writer, encode)
        beside = {"values": encode.set_aside} | _unstored_parts(result)
    return spdyn._unpickle, (content.getvalue(), beside), _own_state(result)


def unpickled(content: bytes, beside: dict[str, Any]) -> Result:
    """The result without its state. pickle then calls ``__setstate__``, which says if the result is outdated."""
    allowance = Allowance(len(content), trusted=True)
    set_aside = Codec("set_aside", (), vars, lambda position: beside["values"][position])
    try:
        with _quietly(), zipfile.ZipFile(io.BytesIO(content)) as archive:
            reader = ArchiveReader(archive, len(content))
            stored, release = read_contents(reader, [*codecs(), set_aside], allowance)
            _restore_attrs(stored, beside)
            result = rebuilt(stored, allowance, trust_formula=True, sides=_given_sides(stored, beside))
    except Unknown as error:
        raise FileError(
            f"This result was pickled by a newer spdyn than this one, {spdyn.__version__}: it has {error}. "
            "Upgrade spdyn."
        ) from None
    restore_release(result, release)
    if "kernel" in beside:
        _restore_kernel(result, beside["kernel"])
    if "class" in beside:
        result.__class__ = beside["class"]
    return result


@contextmanager
def _quietly() -> Iterator[None]:
    """Whatever the model's steps have to say was said when it was fitted."""
    with ignoring_warnings(), silenced(), serial_blas():
        yield


class _ExactEncoder(Encoder):
    """Sets aside, for pickle itself, each value that would not come back as it is."""

    def __init__(self, archive: ArchiveWriter) -> None:
        super().__init__(archive, codecs())
        self.set_aside: list[Any] = []

    def __call__(self, value: Any) -> Any:
        if _comes_back(value):
            with suppress(Unstorable):
                return super().__call__(value)
        self.set_aside.append(value)
        return {"type": "set_aside", "position": len(self.set_aside) - 1}


def _comes_back(value: Any) -> bool:
    """By exact type, since a file gives back a named tuple as a tuple and a member of an enum as its value."""
    kind = type(value)
    if kind in _JSON_TYPES or kind in (np.ndarray, sp.csr_array) or _is_ours(kind):
        return True
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return is_stored_exactly(value)
    return isinstance(value, np.bool_ | np.integer | np.float32 | np.float64)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("spdyn.")


def _unstored_parts(result: Result) -> dict[str, Any]:
    fit = fit_of(result)
    parts: dict[str, Any] = {"data_attrs": fit.design.data.attrs}
    place = fit.geography.place
    if place is not None:
        parts["shapes_attrs"] = place.shapes.attrs
    family = decay_family_of(result)
    kernel = None if family is None else own_kernel(family)
    if kernel is not None and kernel.function is not None:
        parts["kernel"] = kernel.function
    if not _is_ours(type(result)):
        parts["class"] = type(result)
    return parts | _unstored_formula(fit.design)


def _unstored_formula(design: Design) -> dict[str, Any]:
    reason = sealed_reason(design)
    if reason is not None:
        return {"sealed": as_records(Message(reason))}
    return {} if can_be_learned_again(design) else {"sides": design.learned}


def _own_state(result: Result) -> Any:
    state = result.__getstate__()
    if not isinstance(state, dict):
        return state
    our_class = next(kind for kind in type(result).__mro__ if _is_ours(kind))
    cached = {name for name in state if isinstance(getattr(our_class, name, None), cached_property)}
    left_out = _REBUILT_ATTRIBUTES | cached
    return {name: value for name, value in state.items() if name not in left_out}


def _restore_attrs(stored: dict[str, Any], beside: dict[str, Any]) -> None:
    stored["design"].data.attrs = beside["data_attrs"]
    if stored["shapes"] is not None:
        stored["shapes"]["shapes"].attrs = beside["shapes_attrs"]


def _given_sides(stored: dict[str, Any], beside: dict[str, Any]) -> Any:
    if "sealed" in beside:
        return sealed_sides(stored["design"], stored["terms"], from_records(beside["sealed"]))
    return beside.get("sides")


def _restore_kernel(result: Result, function: Any) -> None:
    """In the one kernel that all parts of the result share, which was rebuilt from its table.

    The function cannot be called yet: it may be a method of an object that pickle has still to fill in.
    """
    family = decay_family_of(result)
    assert family is not None
    vars(own_kernel(family)).update(function=function, table=None)
