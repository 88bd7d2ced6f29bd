"""The files that data came from, and keeping outputs off them and off each other."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import FileError
from .files import resolved, side_files

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".sbn", ".sbx")
_PARTS = {
    ".shp": SHAPEFILE_PARTS,
    ".dbf": SHAPEFILE_PARTS,
    ".tab": (".dat", ".map", ".id", ".ind"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
    ".xml": (".xsd", ".gfs"),
    ".vct": (".vdc", ".avl", ".adc", ".ref"),
    ".gpkg": (".gpkg-wal", ".gpkg-shm", ".gpkg-journal"),
}
ATTRIBUTE = "spdyn_source"


@dataclass(frozen=True)
class Source:
    """What ``spdyn.read`` read.

    Attributes
    ----------
    options
        The keywords that read the same table again.
    key
        The name of the layer's feature ids. They are among the columns unless they only count the rows from 1.
    integers
        Columns of whole numbers that are floats only because they have gaps.
    """

    path: Path
    layer: str | None
    options: dict[str, Any]
    rows: int
    columns: tuple[Any, ...]
    key: str | None = None
    integers: tuple[Any, ...] = ()


_SOURCES: dict[str, Source] = {}


def remember(table: Any, source: Source) -> None:
    """Mark the table with a digest and not the path, since pandas writes a table's marks into files."""
    digest = hashlib.sha256(repr((source.path, source.layer, source.options)).encode()).hexdigest()[:16]
    _SOURCES[digest] = source
    table.attrs[ATTRIBUTE] = digest


def source_of(table: Any) -> Source | None:
    """The mark survives selecting, sorting and adding columns. It means nothing in another process."""
    return _SOURCES.get(str(getattr(table, "attrs", {}).get(ATTRIBUTE)))


@dataclass(frozen=True)
class Named:
    """A file, and what the user knows it as, such as ``--weights``."""

    role: str
    path: Path

    def __str__(self) -> str:
        return f"{self.role} {str(self.path)!r}"


def same_file(first: Path, second: Path) -> bool:
    """Through any links, and whatever the case where the drive ignores it."""
    try:
        return first.expanduser().samefile(second.expanduser())
    except (OSError, RuntimeError, ValueError):
        return False


def suffixes_of_parts(suffix: str) -> tuple[str, ...]:
    return _PARTS.get(suffix.lower(), ())


def parts_of(path: Path) -> list[Path]:
    """The file, and those beside it that belong to it."""
    path = resolved(path)
    return [path, *side_files(path, suffixes_of_parts(path.suffix))]


def _written_for(path: Path) -> list[Path]:
    """Every file that a write to ``path`` makes, replaces or removes."""
    target = resolved(path)
    if path.suffix.lower() != ".shp":
        return [target]
    return [*parts_of(target), *(target.with_suffix(suffix) for suffix in SHAPEFILE_PARTS)]


def would_replace(output: Path, source: Path) -> bool:
    written = _written_for(output)
    if resolved(source).is_dir():
        folder = resolved(source)
        if folder.suffix.lower() == ".gdb" and any(same_file(parent, folder) for parent in written[0].parents):
            return True
        held = [*folder.iterdir()]
    else:
        held = parts_of(source)
    return any(same_file(new, old) for new, old in itertools.product(written, held))


def check_spared(inputs: Iterable[Named], output: Named) -> None:
    for source in inputs:
        if would_replace(output.path, source.path):
            raise FileError(
                f"{output} would write over what already exists: {source}, which is an input. Choose another name."
            )


def check_distinct(outputs: Sequence[Named]) -> None:
    """Files that do not exist yet have no identity, so their names must differ in more than case."""
    for first, second in itertools.combinations(outputs, 2):
        for one, other in itertools.product(_written_for(first.path), _written_for(second.path)):
            same_name = one.name.casefold() == other.name.casefold() and same_file(one.parent, other.parent)
            if same_file(one, other) or (same_name and not (one.exists() and other.exists())):
                raise FileError(f"{first} and {second} would write the same file. Give each a name of its own.")
