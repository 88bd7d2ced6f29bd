"""Refusing layers that lead to other files or hosts.

GDAL picks a driver by a file's content, and some drivers follow a link as they open it. So the content is examined
before GDAL sees it, and the driver is checked again afterwards.
"""

from __future__ import annotations

import html
import json
import mmap
import re
from pathlib import Path
from typing import Any

from ..._errors import FileError
from ..files import side_files
from ..writing.geopackage import reading

# Those that read only the file, and parts of the same name beside it.
_DRIVERS = (
    *("ESRI Shapefile", "GPKG", "SQLite", "FlatGeobuf", "OpenFileGDB", "FileGDB", "MapInfo File", "Arrow", "Parquet"),
    *("GeoJSON", "GeoJSONSeq", "JSONFG", "ESRIJSON", "TopoJSON", "GML", "KML", "LIBKML", "GPX", "GeoRSS", "JML"),
    *("MapML", "OGR_GMT", "DXF", "DGN", "CAD", "AVCE00", "Idrisi", "S57", "SXF", "Selafin", "WAsP", "VDV", "VFK"),
    *("Geoconcept", "LVBAG", "OSM", "MVT", "MBTiles", "PMTiles", "PCIDSK", "SVG", "UK .NTF", "ODS", "XLS", "XLSX"),
)
# GDAL looks at a few thousand bytes to choose a driver.
_HEAD_BYTES = 1 << 20
_DESCRIPTIONS = {
    b"<ogrvrtdatasource": "a virtual layer (VRT)",
    b"<ogrwfsdatasource": "the description of a web service",
    b"wfs_capabilities": "the description of a web service",
    b"gdal_streamed_alg": "a list of GDAL commands",
}
_SUFFIXES = {".moaw": "the description of a web service", ".mdb": "an Access database", ".accdb": "an Access database"}
_MAPINFO_LINK = re.compile(rb"(?i)open\s+table|create\s+view|isseamless")

_XML_ENTITY = re.compile(rb"<!ENTITY")
_XML_LINK = re.compile(rb"""href\s*=\s*["'][^#"']""")
_XML_SCHEMAS = re.compile(rb"""(?i)schemaLocation\s*=\s*(?:"[^"]*|'[^']*)""")
_XML_INCLUDE = re.compile(rb"(?i)<(?:[^\s<>:]+:)?(?:include|redefine)\b")
_KML_LINK = re.compile(rb"NetworkLink[\s>]")

# A letter of a member's name may be escaped, and GDAL ignores its case.
_CRS_MEMBER = re.compile(rb"""(?i)["'](?:c|\\u00[46]3)(?:r|\\u00[57]2)(?:s|\\u00[57]3)(?:\\u0000|["'](?!\s*[,\]}]))""")
_MORE_PAGES = re.compile(rb'"(?:exceededTransferLimit"\s*:\s*true|rel"\s*:\s*"next")')
_LONGEST_CRS = (1 << 10, 1 << 20)

_SQL_GAP = r"(?:\s|/\*.*?\*/|--[^\n]*\n)++"
_SQL_VIRTUAL = re.compile(rf"(?is)create{_SQL_GAP}virtual\b")
_SQL_NAME = r"""(?:"(?:[^"]|"")*+"|'(?:[^']|'')*+'|\[[^\]]*+\]|\w++)"""
# Indexes of the database's own tables, from SQLite and SpatiaLite.
_SQL_MODULES = r"(?:rtree(?:_i32)?|fts\d|virtual(?:spatialindex|elementary|knn2?))"
_SQL_INDEX = re.compile(rf"(?i)create virtual table {_SQL_NAME}\s+using\s+{_SQL_MODULES}\s*\(")
_SQL_OUTSIDE = re.compile(
    r"(?i)\b(?:ogr_geocode|ogr_datasource_load|gdal_get_|load_extension|blob(?:from|to)file|readfile"
    r"|xb_(?:load|store|create|schemavalidate))"
)


def _refusal(name: str, what: str) -> FileError:
    return FileError(
        f"{name} {what}, which can lead to other files or hosts, and spdyn reads only the file itself. If you trust "
        "it, open it in a GIS and export the layer as a GeoPackage."
    )


def check_driver(driver: str, name: str) -> None:
    if driver not in _DRIVERS:
        raise _refusal(name, f"is in GDAL's format {driver}")


def head_of(path: Path) -> bytes:
    """The text by which GDAL knows a format, in lower case. As in C, it ends at a zero byte."""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).partition(b"\0")[0].lower()


def is_gml(head: bytes) -> bool:
    return _is_xml(head) and (b"opengis.net/gml" in head or b"<csw:getrecordsresponse" in head)


def _is_xml(head: bytes) -> bool:
    return head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")


def check_contained(path: Path, name: str) -> None:
    """``name`` is the file as the user knows it."""
    if path.is_dir():
        # Other drivers than the geodatabase's look into a folder first.
        for member in path.iterdir():
            if member.suffix.lower() == ".tab":
                check_contained(member, name)
        return
    head = head_of(path)
    suffix = path.suffix.lower()
    if suffix in _SUFFIXES:
        raise _refusal(name, f"is {_SUFFIXES[suffix]}")
    for marker, what in _DESCRIPTIONS.items():
        if marker in head:
            raise _refusal(name, f"is {what}")
    if head.startswith(b"sqlite format 3"):
        _check_database(path, name)
    if not path.stat().st_size:
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[8:12] == b"DUCK":
            raise _refusal(name, "is a DuckDB database")
        if suffix == ".tab" and _MAPINFO_LINK.search(content):
            raise _refusal(name, "is a MapInfo view of other tables")
        if _is_xml(head):
            _check_xml(content, head, path, name)
        elif b"{" in head or head.isspace():
            _check_json(content, name)


def _check_xml(content: mmap.mmap, head: bytes, path: Path, name: str) -> None:
    if _XML_ENTITY.search(content):
        raise _refusal(name, "defines XML entities")
    if b"kml" in head and _KML_LINK.search(content):
        raise _refusal(name, "has a network link")
    if not is_gml(head):
        return
    if _XML_LINK.search(content):
        raise _refusal(name, "has an xlink")
    # GDAL fetches a schema only where its address is a request to a web service.
    schemas = html.unescape(b" ".join(_XML_SCHEMAS.findall(head)).decode("latin-1"))
    if "?" in schemas or "describefeaturetype" in schemas.lower() or b"describefeaturetype" in head:
        raise _refusal(name, "takes its schema from a web service")
    for schema in side_files(path, (".xsd", ".gfs")):
        text = schema.read_bytes()
        if _XML_INCLUDE.search(text) or _XML_ENTITY.search(text):
            raise _refusal(name, f"has a schema, {schema.name}, that includes others")


def _check_json(content: mmap.mmap, name: str) -> None:
    if _MORE_PAGES.search(content):
        raise FileError(
            f"{name} is only one page of a web service's answer, and lacks the other rows. Download the whole layer."
        )
    for member in _CRS_MEMBER.finditer(content):
        if _may_be_link(content, member.end()):
            raise _refusal(name, "gives its coordinate system as a link")


def _may_be_link(content: mmap.mmap, start: int) -> bool:
    """Whether the value of a member is a link, or is so irregular that only GDAL's lenient parser could tell."""
    # As pairs, since a member may come twice.
    decoder = json.JSONDecoder(object_pairs_hook=tuple, strict=False)
    for length in _LONGEST_CRS:
        text = content[start : start + length].decode(errors="replace").lstrip()
        if text and not text.startswith((":", "/")) and content[start - 1 : start] in (b'"', b"'"):
            return False  # The word within a text, and no member.
        try:
            value: Any = decoder.raw_decode(text.removeprefix(":").lstrip())[0]
        except (ValueError, RecursionError):
            continue
        members = value if isinstance(value, tuple) else ()
        kinds = [str(kind).lower() for key, kind in members if key.lower().startswith("type")]
        return any(kind.startswith(("link", "url")) for kind in kinds)
    return True


def _check_database(path: Path, name: str) -> None:
    with reading(path) as database:
        statements = database.execute("SELECT name, CAST(sql AS TEXT) FROM sqlite_master WHERE sql NOT NULL").fetchall()
    for table, statement in statements:
        if _SQL_VIRTUAL.search(statement) and not _SQL_INDEX.match(statement):
            raise _refusal(name, f"has the virtual table {table!r}")
        is_query = re.search(r"(?i)\bview\b|\bas\s*\(", statement) and not statement.startswith("CREATE TRIGGER")
        if is_query and _SQL_OUTSIDE.search(statement):
            raise _refusal(name, f"calls an outside function in {table!r}")
