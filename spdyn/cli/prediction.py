"""The flags for predicting missing outcomes, and for measuring how well that works."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import spdyn

from .._errors import DataWarning, IdError, OptionError, warn
from .options import given, has_geometry, option
from .source import Reading

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Folds:
    folds: Annotated[str | None, option(help="The number of folds to hold out (default 5), or their column.")] = None
    blocks: Annotated[str | None, option(help="Hold out random rows (default) or spatial blocks.")] = None
    folds_seed: Annotated[int | None, option(help="Seed of the folds. Default: 0.")] = None

    def keywords(self) -> dict[str, Any]:
        folds = int(self.folds) if self.folds and self.folds.removeprefix("-").isdecimal() else self.folds
        return given(folds=folds, blocks=self.blocks, seed=self.folds_seed)


@dataclass(frozen=True)
class Validation(Folds):
    cross_validate: Annotated[bool, option("--cross-validate", help="Measure the error on held-out rows.")] = False

    def add(self, result: Any, level: float | None, statistics: dict[str, Any], tables: dict[str, Any]) -> None:
        """Any of the flags asks for it."""
        if self.cross_validate or self.keywords():
            found = spdyn.cross_validate(result, **self.keywords(), **given(level=level))
            statistics["cross_validation"] = found.table
            tables["held_out"] = found.predictions.astype({"fold": "string"})


@dataclass(frozen=True)
class Prediction:
    predict: Annotated[
        Path | None, option(help="A layer or table of rows to predict. --out and --map then show those.")
    ] = None
    predict_missing: Annotated[
        bool, option("--predict-missing", help="Predict the fitted rows that lack an outcome instead.")
    ] = False
    predict_layer: Annotated[str | None, option(help="The layer within --predict.")] = None
    predict_weights: Annotated[
        Path | None, option(help="A weights file over old and new units. Default: the fit's rule.")
    ] = None
    predict_error_weights: Annotated[Path | None, option(help="As --predict-weights, for the error weights.")] = None
    predict_level: Annotated[float | None, option(help="The coverage of prediction intervals. Default: 0.95.")] = None

    def rows(self, reading: Reading) -> pd.DataFrame | None:
        """Read before the fit, so that a bad file does not cost it."""
        from ..results.inference.hypothesis import critical_value

        critical_value(0.95 if self.predict_level is None else self.predict_level)
        if self.predict is not None and self.predict_missing:
            raise OptionError("--predict takes new rows and --predict-missing the fitted ones. Use one of them.")
        if self.predict is None:
            has_weights = self.predict_weights or self.predict_error_weights
            if self.predict_layer or (has_weights and not self.predict_missing):
                raise OptionError("--predict-layer and --predict-weights go with --predict. Name the rows to predict.")
            return None
        options = given(na_values=reading.na_values, decimal=reading.decimal, encoding=reading.encoding)
        rows = spdyn.read(self.predict, layer=self.predict_layer, **options)
        if not has_geometry(rows) and reading.x in rows.columns and reading.y in rows.columns:
            return spdyn.read(
                self.predict, layer=self.predict_layer, x=reading.x, y=reading.y, crs=reading.crs, **options
            )
        if has_geometry(rows) and rows.crs is None and reading.crs is not None:
            return rows.set_crs(reading.crs)
        return rows

    def table(self, result: Any, rows: pd.DataFrame | None) -> pd.DataFrame | None:
        """The predicted rows with their own columns and, where they are known, their shapes."""
        if rows is None and not self.predict_missing:
            return None
        from ..design.prediction_rows import with_unit_ids, without_known_outcome
        from ..results.interface import fit_of, missing_with_positions
        from ..results.prediction.missing import fitted_parts, prediction_layer

        fit = fit_of(result)
        data = None
        if rows is not None:
            data, note = with_unit_ids(fitted_parts(fit), without_known_outcome(fit.design, rows))
            if note and (self.predict_weights or self.predict_error_weights):
                raise IdError(f"{note} A weights file can only meet them by id, so give both layers one id column.")
            if note and fit.design.request.keys.unit in rows.columns:
                warn(f"{note} They were taken as new units.", DataWarning)
        weights = _read(self.predict_weights, fit.design.weights)
        errors = _read(self.predict_error_weights, fit.design.error_weights)
        found, positions = missing_with_positions(result, data, weights, errors, self.predict_level or 0.95)
        if found.empty:
            raise OptionError("No fitted row lacks its outcome. Name a file of new rows with --predict.")
        return prediction_layer(fit, fit.design.data if rows is None else rows, positions, found)


def _read(path: Path | None, fitted: Any) -> Any:
    """Standardised as the fit's weights are."""
    from ..weights.interface import is_row_standardised, is_scaled_spectrally

    if path is None:
        return None
    if fitted is None or is_row_standardised(fitted):
        return spdyn.weights.read(path)
    return spdyn.weights.read(path, standardize="spectral" if is_scaled_spectrally(fitted) else None)
