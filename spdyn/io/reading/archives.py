"""Finding the layer in an archive or a folder, and laying it where GDAL can open it."""

from __future__ import annotations

import codecs
import gzip
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from ..._errors import FileError, SizeError, listing, suggestion
from ..._messages import Message, PythonOnly, Setting
from ..files import read_text
from ..sources import parts_of, suffixes_of_parts
from .containment import head_of, is_gml

ARCHIVES = (".zip", ".shz", ".kmz")
_SHAPEFILE_PARTS = {".shx": "the index of its shapes", ".dbf": "its attribute table"}
# A download often has a second copy of its layer for other programs, so these come first.
_USUAL_MEMBERS = (".shp", ".gpkg", ".geojson")
_OTHER_MEMBERS = (".gdb", ".fgb", ".tab", ".mif", ".gml", ".kml", ".gpx", ".sqlite", ".geojsonl", ".geojsons", ".dxf")
_LAST_MEMBERS = (".json", ".topojson", ".xml", ".dbf")
_ONE_LAYER = (".shp", ".geojson", ".fgb", ".tab", ".mif", ".dbf")
_MOST_UNZIPPED_BYTES = 2 * 10**9


def chosen(names: list[str], layer: str | None, path: Path) -> str:
    if layer is not None and layer not in names:
        raise FileError(f"{path.name} has no layer {layer!r}. {suggestion(layer, names)}")
    if layer is None and len(names) != 1:
        held = (
            Message(
                f"several layers: {listing(names, 12)}. Choose one with ", Setting("layer"), PythonOnly(" (--layer)")
            )
            if names
            else "no layer"
        )
        raise FileError(f"{path.name} holds ", held, ".")
    return names[0] if layer is None else layer


def is_misread(path: Path) -> bool:
    """pyogrio takes a name for an address, in which ! and ; have a meaning, and may then open another file."""
    from pyogrio.util import vsi_path

    return vsi_path(str(path)) != str(path)


@contextmanager
def laid_out(path: Path, layer: str | None) -> Iterator[tuple[Path, str | None]]:
    """A plain file or geodatabase with the wanted layer, and that layer's name within it if one is still needed."""
    source = path.resolve()
    suffix = path.suffix.lower()
    if source.is_dir() and suffix != ".gdb":
        members = [PurePosixPath(member.name) for member in source.iterdir()]
        member, layer = _member(members, layer, path)
        source = source / member
        suffix = member.suffix.lower()
    elif suffix == ".shp":
        _check_shapefile(PurePosixPath(source.name), [file.name for file in source.parent.iterdir()])
    # A link and its target need not have the same suffix.
    is_packed = source.is_file() and {suffix, source.suffix.lower()} & {*ARCHIVES, ".gz"}
    if not (is_packed or is_misread(source) or _gains_side_files(source)):
        yield source, layer
        return
    with tempfile.TemporaryDirectory(prefix="spdyn-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        if not is_packed:
            yield _copied(source, folder), layer
        elif ".gz" in (suffix, source.suffix.lower()):
            yield _decompressed(source, folder), layer
        else:
            yield _unzipped(source, layer, folder)


@contextmanager
def in_utf8(source: Path, encoding: str | None) -> Iterator[Path]:
    """GDAL reads JSON only as UTF-8. Any other is decoded as a table's text is."""
    if encoding is None and _is_utf8(source):
        yield source
        return
    with tempfile.TemporaryDirectory(prefix="spdyn-", ignore_cleanup_errors=True) as folder:
        copy = Path(folder, source.name)
        copy.write_text(read_text(source, encoding), encoding="utf-8")
        yield copy


def _is_utf8(source: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with source.open("rb") as file:
        try:
            while block := file.read(1 << 20):
                if "\0" in decoder.decode(block):
                    return False
        except UnicodeDecodeError:
            return False
    return True


def _gains_side_files(source: Path) -> bool:
    """GDAL would write an index of these beside the user's file, and prefer that to the file next time."""
    return source.is_file() and (source.suffix.lower() == ".vfk" or is_gml(head_of(source)))


def _plain(name: str) -> str:
    return re.sub(r"[!;:\\\t\r\n]", "_", name)


def _copied(source: Path, folder: Path) -> Path:
    if source.is_dir():
        return shutil.copytree(source, folder / _plain(source.name))
    for part in parts_of(source):
        shutil.copyfile(part, folder / _plain(part.name))
    return folder / _plain(source.name)


def _decompressed(source: Path, folder: Path) -> Path:
    target = folder / _plain(source.stem)
    if target.suffix.lower() in (*ARCHIVES, ".gz"):
        raise FileError(f"{source.name} is an archive within an archive. Unpack it first.")
    with gzip.open(source) as packed, target.open("wb") as file:
        while block := packed.read(1 << 24):
            if file.tell() + file.write(block) > _MOST_UNZIPPED_BYTES:
                raise SizeError(f"{source.name} holds over {_MOST_UNZIPPED_BYTES / 1e9:.0f} GB. Unpack it first.")
    return target


def _files_in(archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
    """Those that could be a layer or part of one."""
    entries = [entry for entry in archive.infolist() if not entry.is_dir() and "__MACOSX" not in entry.filename]
    files = {PurePosixPath(entry.filename.replace("\\", "/")): entry for entry in entries}
    index = PurePosixPath("doc.kml")
    others = [file for file in files if file != index and file.suffix.lower() == ".kml"]
    if others and index in files and b"<Placemark" not in archive.read(files[index]):
        del files[index]  # GDAL's own KMZ only links from here to its layers.
    return files


def _unzipped(source: Path, layer: str | None, folder: Path) -> tuple[Path, str | None]:
    with zipfile.ZipFile(source) as archive:
        files = _files_in(archive)
        databases = {file.parent for file in files if file.parent.suffix.lower() == ".gdb"}
        if PurePosixPath("a00000001.gdbtable") in files:
            databases.add(PurePosixPath("."))
        if PurePosixPath(".") in databases:
            member = PurePosixPath(".")
        else:
            member, layer = _member([*files, *sorted(databases)], layer, source)
        if member in databases:
            target = folder / "layers.gdb"
            target.mkdir()
            parts = {file: target / _plain(file.name) for file in files if file.parent == member}
        else:
            target = folder / _plain(member.name)
            suffixes = (member.suffix.lower(), *suffixes_of_parts(member.suffix))
            beside = [
                file for file in files if file.parent == member.parent and file.stem.lower() == member.stem.lower()
            ]
            parts = {file: target.with_suffix(file.suffix) for file in beside if file.suffix.lower() in suffixes}
        for file, place in parts.items():
            try:
                with archive.open(files[file]) as packed, place.open("wb") as copy:
                    shutil.copyfileobj(packed, copy, 1 << 20)
            except (NotImplementedError, RuntimeError) as error:
                raise FileError(f"Cannot unpack {source.name}: {error}. Unpack it first.") from error
    return target, layer


def _member(files: list[PurePosixPath], layer: str | None, path: Path) -> tuple[PurePosixPath, str | None]:
    """``layer`` names one of several members, or a layer within the only one."""
    found: list[PurePosixPath] = []
    for suffixes in (_USUAL_MEMBERS, _OTHER_MEMBERS, _LAST_MEMBERS):
        tier = [file for file in files if file.suffix.lower() in suffixes and not file.name.startswith(".")]
        is_named = any(layer in (file.stem, str(file)) for file in tier)
        if not found or is_named:
            found = tier
        if is_named:
            break
    if len(found) == 1 and found[0].suffix.lower() not in _ONE_LAYER and layer != str(found[0]):
        return found[0], layer
    unique = len({file.stem for file in found}) == len(found)
    names = {file.stem if unique and layer != str(file) else str(file): file for file in found}
    member = names[chosen(list(names), layer, path)]
    if member.suffix.lower() == ".shp":
        _check_shapefile(member, [file.name for file in files if file.parent == member.parent])
    return member, None


def _check_shapefile(name: PurePosixPath, present: list[str]) -> None:
    folded = {file.casefold() for file in present}
    for suffix, role in _SHAPEFILE_PARTS.items():
        part = name.with_suffix(suffix).name
        if part.casefold() not in folded:
            raise FileError(f"{name.name} lacks {part}, {role}. Copy all files named {name.stem}.* together.")
