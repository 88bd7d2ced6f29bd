"""A weights file on the command line, where the data supply what Python's caller would pass as ``ids``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import IdError, OptionError, Remarks, listing

if TYPE_CHECKING:
    import pandas as pd

    from ..weights import Weights


def weights_from_file(path: Path, rows: pd.DataFrame, unit: str | None, options: dict[str, Any]) -> Weights:
    """``rows`` has one row for each unit, and may have geometry."""
    from .._ids import frame_ids
    from ..weights._files import from_links
    from ..weights._formats import parse
    from ..weights._geometry import active_geometry
    from ..weights._numbering import readings_of

    for name in sorted(options.keys() - {"records", "values", "standardize"}):
        flag = "neighbors" if name == "k" else name.replace("_", "-")
        raise OptionError(f"--{flag} does not apply to a weights file. Leave it out.")
    links, records, shapes = parse(path), options.get("records"), active_geometry(rows)
    if unit is None and links.key is not None and not records:
        unit = next((name for name in rows.columns if str(name).casefold() == links.key.casefold()), None)
    ids = frame_ids(rows, unit) if unit is None or (unit in rows.columns and rows[unit].is_unique) else None
    records = links.records if records is None else records
    if ids is not None and not records and (links.n not in (None, len(ids)) or not readings_of(links.labels, ids)):
        # The model says which units are missing or extra, and can drop them.
        ids = None
    if ids is not None and unit is None and records is None:
        _check_no_id_column(links.labels, path.name, rows)
    return from_links(links, path.name, records, options.get("values"), ids, shapes, options["standardize"])


def _check_no_id_column(labels: pd.Index, name: str, rows: pd.DataFrame) -> None:
    """Without shapes to check them against, a file's numbers are not taken as records while a column could be meant."""
    import pandas as pd

    from ..weights._geometry import active_geometry
    from ..weights._numbering import readings_of

    if active_geometry(rows) is not None or labels.dtype.kind != "i":
        return
    whole = [each for each in rows.columns if rows[each].dtype.kind in "iu" and rows[each].is_unique]
    if rivals := [each for each in whole if len(readings_of(labels, pd.Index(rows[each]))) > 1]:
        raise IdError(
            f"The numbers in {name} could number the rows, or be the values of {listing(rivals)}. Pass --records if "
            "they number the rows, as spdep's and GeoDa's do unless they are given an id column; otherwise pass "
            f"--no-records --unit {rivals[0]}."
        )


def check_against(weights: Weights, layer: pd.DataFrame, unit: str | None) -> None:
    """Warn as a model would, if weights for all of the layer's rows do not seem to be theirs."""
    from ..design.alignment import check_alignment
    from ..design.intake import placement_of
    from ..design.layout import RowKeys, arrange

    keys, remarks = RowKeys(unit or (weights.ids.name if weights.ids.name in layer.columns else None)), Remarks()
    try:
        layout = arrange(layer, weights.ids, keys, remarks)
    except IdError:
        return
    check_alignment(weights, layout, keys, placement_of(layer, keys, layout.ids, None, remarks), remarks)
