"""Before any work: no output of a command may replace one of its inputs, or another output.

Every option whose value is a path counts as an input unless it is listed here as an output.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from .._errors import DataWarning, FileError, listing, warn
from ..io.files import check_writable, existing
from ..io.reading.samples import FOLDER as SAMPLES_FOLDER
from ..io.reading.samples import sample_at
from ..io.sources import Named, check_distinct, check_spared

_OUTPUTS = {"out": "--out", "map": "--map", "report": "--report", "table": "--table", "saved": "--save"}
# These are text, since they hold either a file's name or a recipe such as knn:6.
_RECIPES = ("weights", "error_weights", "rival_weights", "kernel", "kind")
_LAYER_OPTIONS = {"file": "layer", "geometry": "geometry_layer", "predict": "predict_layer"}
# The further layers that go with --out, and the options that ask for each.
COMPANIONS = {
    "shock": ("shock",),
    "components": ("components",),
    "forecast": ("forecast",),
    "residual_clusters": ("residual_clusters", "clusters_level", "permutations", "fdr"),
    "held_out": ("cross_validate", "folds", "blocks", "folds_seed"),
    "fitted": ("predict", "predict_missing"),
}


def check_destinations(command: str, values: Mapping[str, Any]) -> None:
    """``values`` has every argument and option of the command, by name."""
    outputs = [Named(flag, values[name]) for name, flag in _OUTPUTS.items() if values.get(name) is not None]
    if not outputs:
        return
    if command == "replicate":
        values = {**values, "data": [*(values["data"] or [Path("data")]), SAMPLES_FOLDER]}
    inputs = _inputs(values)
    layer = outputs[0] if values.get("out") is not None and command != "weights" else None
    companions = [name for name, options in COMPANIONS.items() if any(_is_set(key, values) for key in options)]
    further = [] if layer is None else _further_files(layer.path, companions)
    for output in [*outputs, *further]:
        for option, source in inputs:
            if output is layer and _shares_geopackage(source, output):
                extends = command == "fit" and option == "file" and not values["wide"] and "fitted" not in companions
                _check_layers(source, values.get(_LAYER_OPTIONS.get(option, "")), output, companions, extends)
            else:
                check_spared([source], output)
    check_distinct([*outputs, *further])
    for output in further:
        check_writable(output.path, values["overwrite"])


def _is_set(option: str, values: Mapping[str, Any]) -> bool:
    value = values.get(option)
    return value is not None and (option == "fdr" or value is not False) and value not in ([], ())


def _inputs(values: Mapping[str, Any]) -> list[tuple[str, Named]]:
    """Each with the name of its option."""
    found = []
    for option, value in values.items():
        role = "the file" if option in ("file", "files") else f"--{option.replace('_', '-')}"
        for item in value if isinstance(value, list | tuple) else [value]:
            if option not in _OUTPUTS and (isinstance(item, Path) or (option in _RECIPES and item)):
                found += [(option, Named(role, path)) for path in _files(option, Path(item))]
    return found


def _files(option: str, path: Path) -> list[Path]:
    """Of the folders that ``replicate`` is given, it reads only some files."""
    if option == "checkpoints":
        return [*path.expanduser().glob("*.jsonl")]
    if option == "data":
        from ..replication.empirical import APPLICATIONS

        return [file for _, names in APPLICATIONS.values() for name in names for file in path.expanduser().rglob(name)]
    try:
        sample = sample_at(path)
        return [existing(path) if sample is None else sample.path]
    except FileError:
        return []  # A recipe, or a mistake that the reader will name.


def _further_files(path: Path, companions: Collection[str]) -> list[Named]:
    if path.suffix.lower() == ".gpkg" or not companions or not path.name:
        return []
    from ..io.writing.layers import companion_path

    return [Named("--out's further file", companion_path(path, name)) for name in companions]


def _shares_geopackage(source: Named, output: Named) -> bool:
    from ..io.writing.own_layer import shares_geopackage

    return shares_geopackage(source.path, output.path)


def _check_layers(source: Named, layer: str | None, output: Named, companions: list[str], extends: bool) -> None:
    from ..io.reading.any_file import layer_to_read
    from ..io.writing.own_layer import check_layer_spared

    stem = output.path.stem
    written = [stem, *(f"{stem}_{name}" for name in companions)]
    check_layer_spared(source, layer_to_read(source.path, layer), output, written, extends)


def point_out_stale_files(path: Path, written: Collection[str]) -> None:
    """A GeoPackage loses an earlier fit's further layers. Nothing shows that files are spdyn's, so they stay."""
    files = _further_files(path, COMPANIONS.keys() - written)
    left = [file.path.name for file in files if file.path.expanduser().exists()]
    if left:
        warn(f"Beside {path.name} there is still {listing(sorted(left))}, which is not from this fit.", DataWarning)
