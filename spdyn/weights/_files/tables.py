"""Weights in tables: a square matrix, with or without labels, or one row for each link."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FileError, listing
from ..._ids import as_ids, locate
from ...io.files import read_text
from ...io.reading.table_rows import check_extent
from ...linalg.sparse.types import Array
from .links import Links, typed_labels

_ROLES = {
    "origin": ("from", "focal", "origin", "source", "i", "row", "in_fid", "src"),
    "destination": ("to", "neighbor", "neighbour", "nid", "destination", "target", "j", "col", "near_fid", "dst"),
    "value": ("weight", "weights", "w", "value", "x", "distance", "dist", "near_dist"),
}
_ROW_NUMBERS = ("", "field1", "oid", "oid_", "objectid", "index")
_NUMBERED_NAME = re.compile(r"([^\W\d]+)(\d+)")


def parse_delimited(path: Path) -> Links:
    text = re.sub(r"\A\"?sep=.\"?[,;\t]*\r?\n", "", read_text(path))
    lines = [line for line in text.splitlines() if line.strip(' \t,;|"')]
    sample = lines[len(lines) // 2] if lines else ""
    delimiter = next((mark for mark in "\t;|," if mark in sample), " ")
    lines = [line.strip() for line in lines] if delimiter == " " else lines
    rows = list(csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True))
    return _from_cells(path.name, rows, decimal_comma=delimiter != ",")


def parse_workbook(path: Path) -> Links:
    from ...io.reading.spreadsheets import cells_by_sheet

    filled = {name: cells for name, cells in cells_by_sheet(path).items() if cells.shape[1] > 1}
    if len(filled) != 1:
        held = f"several sheets: {listing(filled)}" if filled else "no table"
        raise FileError(f"{path.name} has {held}. Save the weights in a workbook of their own.")
    (cells,) = filled.values()
    return _from_cells(path.name, cells.where(cells.notna(), "").to_numpy().tolist(), decimal_comma=False)


def parse_table(path: Path) -> Links:
    """Formats whose columns always have names."""
    if path.suffix.lower() == ".dta":
        from ...io.reading.spreadsheets import readable_stata

        source = readable_stata(path)
        # From a file, pandas would first take all the memory that a damaged header asks for.
        source = io.BytesIO(source.read_bytes()) if isinstance(source, Path) else source
        table = pd.read_stata(source, convert_categoricals=False)
    elif path.suffix.lower() == ".parquet":
        from ...io.geoparquet import read_parquet

        table = read_parquet(path)
    else:
        from ...io.reading.any_file import read

        table = read(path)
    return from_frame(path.name, table)


def from_frame(name: str, table: pd.DataFrame) -> Links:
    header = list(table.columns)
    if any(table.index.names) or not table.index.equals(pd.RangeIndex(len(table))):
        header = ["" if level is None else level for level in table.index.names] + header
        table = table.reset_index(allow_duplicates=True)
    body = table.set_axis(range(len(header)), axis=1)
    return _from_body(name, [str(heading).strip() for heading in header], body, decimal_comma=False)


def _is_number(cell: object) -> bool:
    try:
        float(str(cell).replace(",", "."))
    except ValueError:
        return False
    return True


def _from_cells(name: str, rows: list[list[Any]], decimal_comma: bool) -> Links:
    """Whether the first row is a header has to be told from its cells and from the shape."""
    widths = [sum(bool(str(cell).strip()) for cell in row) for row in rows[:5]]
    titles = next((at for at, width in enumerate(widths) if width > 1), 0)
    rows = rows[titles:]
    if len(rows) < 2:
        raise FileError(f"{name} holds neither a matrix nor a list of links.")
    lengths = [len(row) for row in rows]
    check_extent(len(rows), max(lengths), sum(lengths), name)
    first = [str(cell).strip() for cell in rows[0]]
    body = pd.DataFrame(rows[1:], dtype=object).fillna("")
    # R's write.table gives the column of row names no name.
    if len(first) == body.shape[1] - 1:
        first = ["", *first]
    first += [""] * (body.shape[1] - len(first))
    if len(first) != body.shape[1]:
        raise FileError(f"The first row of {name} has {len(first)} cells, and the others have {body.shape[1]}.")
    used = [at for at, cell in enumerate(first) if cell or (body[at].astype(str).str.strip() != "").any()]
    first = [first[at] for at in used]
    body = body[used].set_axis(range(len(used)), axis=1)
    has_header = _is_header(first, body)
    if not has_header:
        body = pd.concat([pd.DataFrame([first], dtype=object), body], ignore_index=True)
    return _from_body(name, first if has_header else None, body, decimal_comma)


def _is_header(first: list[str], body: pd.DataFrame) -> bool:
    is_list_of_links = len(first) <= 4 and len(body) > len(first)
    if is_list_of_links:
        numeric = [at for at in range(len(first)) if all(map(_is_number, body[at].head(20)))]
        if numeric:
            return not all(_is_number(first[at]) for at in numeric)
        return any(cell.lower() in names for cell in first for names in _ROLES.values())
    if len(body) == len(first) or not all(map(_is_number, first[1:])):
        return True
    return len(body) == len(first) - 1 and not _is_number(first[0])


def _numbers(name: str, cells: pd.DataFrame, decimal_comma: bool) -> Array:
    if all(dtype.kind in "biuf" for dtype in cells.dtypes):
        return cells.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object).ravel(), use_na_sentinel=False)
    texts = pd.Series([str(cell).strip() for cell in distinct], dtype=object)
    if decimal_comma:
        _check_commas_are_decimal(name, texts)
        texts = texts.str.replace(",", ".")
    # A spreadsheet's matrix often leaves its zeros out.
    texts = texts.str.lower().replace({"": "0" if cells.shape[1] > 1 else "", "true": "1", "false": "0"})
    odd = [cell for cell in texts if not _is_number(cell) or "," in cell]
    if odd:
        raise FileError(f"The weights in {name} must be numbers, but it holds {listing(odd)}.")
    return texts.to_numpy(dtype=float)[codes].reshape(cells.shape)


def _check_commas_are_decimal(name: str, texts: pd.Series) -> None:
    """Beside 567 or 0.5, a 1,234 may well be a flow of over a thousand."""
    marked = texts.str.contains(",")
    others = texts[~marked].str.contains("[1-9]")
    if marked.any() and others.any() and texts[marked].str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all():
        raise FileError(
            f"{name} holds {listing(texts[marked], 3)}, where the comma could be for decimals or for thousands. Save "
            "the weights with a decimal point and no mark for thousands."
        )


def _from_body(name: str, header: list[str] | None, body: pd.DataFrame, decimal_comma: bool) -> Links:
    n, width = body.shape
    names = [heading.lower() for heading in header or ()]
    if width in (n, n + 1) and not (width <= 4 and any(heading in _ROLES["destination"] for heading in names)):
        return _matrix(name, header, body, decimal_comma)
    if 2 <= width <= 4 or all(set(names) & set(_ROLES[role]) for role in ("origin", "destination")):
        return _link_list(name, header, body, decimal_comma)
    raise FileError(
        f"{name} has {n:,} rows and {width:,} columns, so it is neither a square matrix, with or without a first "
        "column of ids, nor a list of links with the columns from, to and weight."
    )


def _link_list(name: str, header: list[str] | None, body: pd.DataFrame, decimal_comma: bool) -> Links:
    names = [heading.lower() for heading in header or ()]
    found = {role: next((names.index(word) for word in known if word in names), None) for role, known in _ROLES.items()}
    numbered = bool(names) and names[0] in _ROW_NUMBERS and len(names) > 2
    free = [at for at in range(int(numbered), body.shape[1]) if at not in found.values()]
    origin, destination, value = (free.pop(0) if at is None and free else at for at in found.values())
    if origin is None or destination is None or (free and None in found.values()):
        raise FileError(f"Cannot tell which columns of {name} hold the links. Name them from, to and weight.")
    values = np.ones(len(body)) if value is None else _numbers(name, body[[value]], decimal_comma).ravel()
    # ArcGIS names the first column after the id field.
    key = header[origin] if header and names[destination] == "nid" else None
    return Links.between(
        name, body[origin].replace("", None), body[destination].replace("", None), values, key=key,
        records=None if key is None else False, distances=bool(names) and value is not None and "dist" in names[value],
    )  # fmt: skip


def _matrix(name: str, header: list[str] | None, body: pd.DataFrame, decimal_comma: bool) -> Links:
    has_ids = body.shape[1] > len(body)
    cells = body.iloc[:, int(has_ids) :]
    undefined = cells.isin(["#DIV/0!"]).to_numpy()
    values = _numbers(name, cells.mask(undefined, "0") if undefined.any() else cells, decimal_comma)
    columns = None if header is None else typed_labels(header[int(has_ids) :])
    if not has_ids and header is not None and not header[0]:
        raise FileError(f"{name} has ids in its first column, and then one column fewer than it has rows.")
    if not has_ids:
        _check_defined(name, undefined)
        return Links.of_matrix(name, values, None if columns is None or _are_generic(columns) else columns)
    labels = as_ids(typed_labels(body[0]), f"The rows of {name}")
    if "" in labels:
        raise FileError(f"Row {labels.get_loc('') + 1} of the matrix in {name} has no id. Fill it in.")
    if columns is not None:
        order = _column_order(name, labels, columns, values)
        values = values[:, order]
        undefined = undefined[:, order]
    _check_defined(name, undefined)
    key = header[0] if header and header[0].lower() not in _ROW_NUMBERS else None
    return Links.of_matrix(name, values, labels, key=key)


def _check_defined(name: str, undefined: Array) -> None:
    """A spreadsheet divides by zero on the diagonal of 1/d and in an island's row, which both mean no link."""
    rows, columns = np.nonzero(undefined & ~undefined.all(axis=1, keepdims=True))
    between_units = rows[rows != columns]
    if len(between_units):
        raise FileError(
            f"Row {between_units[0] + 1} of the matrix in {name} holds #DIV/0! between two units, as a distance of "
            "zero gives. Replace it with a weight."
        )


def _without_prefix(columns: pd.Index) -> pd.Index | None:
    """R and Stata put letters before a name that starts with a digit."""
    matches = [match for column in columns if (match := _NUMBERED_NAME.fullmatch(str(column)))]
    prefixes = {match[1] for match in matches}
    if len(matches) < len(columns) or len(prefixes) != 1:
        return None
    return typed_labels([match[2] for match in matches])


def _are_generic(columns: pd.Index) -> bool:
    """Whether the names only count the columns, as V1, V2, … and pandas' 0, 1, … do."""
    numbers = _without_prefix(columns)
    if numbers is not None:
        return any(numbers.equals(pd.RangeIndex(base, base + len(columns))) for base in (0, 1))
    return columns.equals(pd.RangeIndex(len(columns)))


def _column_order(name: str, labels: pd.Index, columns: pd.Index, values: Array) -> Array:
    """The column of each row's unit. Where numbered columns allow two orders, the empty diagonal tells."""
    orders = []
    for spelling in (columns, _without_prefix(columns), typed_labels(columns.astype(str).str.replace(".", " "))):
        if spelling is not None and spelling.is_unique:
            order = locate(labels, spelling)
            if (order >= 0).all():
                orders.append(order)
    if _are_generic(columns):
        orders.append(np.arange(len(labels)))
    if len({order.tobytes() for order in orders}) > 1:
        orders = [order for order in orders if not values[np.arange(len(labels)), order].any()]
    if len({order.tobytes() for order in orders}) != 1:
        raise FileError(
            f"The columns of {name}, {listing(columns, 3)}, do not name the same units as its rows, "
            f"{listing(labels, 3)}. Label both with the same ids."
        )
    return orders[0]
