"""Options that are either on or off."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from ._errors import OptionError


def check_flags(**flags: object) -> None:
    """Refuse anything that Python would merely take for true or false, such as ``"no"``."""
    for name, value in flags.items():
        if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
            raise OptionError(f"{name} must be True or False, not {value!r}.")


def check_progress(progress: object) -> None:
    if not callable(progress) and progress is not None:
        check_flags(progress=progress)
