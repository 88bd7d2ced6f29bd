"""The result of a fit."""

from __future__ import annotations

import copy
import importlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ... import __version__
from ..._errors import EstimationError, InferenceWarning, OptionError, check_choice, check_flags, listing
from ..._messages import Call, Setting
from ...estimators.core.problem import Fallback
from ...io.sources import Named, check_spared
from ...linalg.engine import Engine
from ...linalg.sparse.types import Array
from ...presentation.text.summary import Summary
from ...weights import Weights
from ...weights.interface import reordered
from .. import layers
from .. import r_squared as explained
from ..fit import Fit, Numerics, numerics_of
from ..impacts.average import change_of
from ..impacts.horizons import checked_horizon, checked_impacts
from ..impacts.local import local_impact_tables, pulse
from ..inference import hypothesis
from ..inference.biases import remark_on_estimate
from ..inference.checks import Assumption, assumptions_of, checks_table, profile_intervals
from ..inference.clusters import cluster_table
from ..inference.diagnostics import diagnostics_table
from ..inference.dynamics import stable_and_unstable
from ..inference.hypothesis import ConfidenceSet, critical_value
from ..outdated import refit_warning
from ..prediction.expected import expected_outcome
from ..prediction.missing import missing_outcomes
from ..regimes import RegimeMembers
from ..reporting.layer_files import write_layers
from ..reporting.spreg import to_spreg
from ..reporting.summary import full_summary

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ...presentation.charts import DecayCurve


class Result(RegimeMembers):
    """The estimates of a fitted model, with their inference, impacts and maps.

    Get one from the ``fit`` method of a model. Tables by term are indexed by the names in ``params``. Values by row
    keep the index of the data, so they can be assigned to it as columns.

    Attributes
    ----------
    sigma2, sigma2_se : float
        The variance of the innovations and its standard error.
    loglik : float
        The Gaussian log-likelihood at its maximum; NaN if the estimator has none.
    nobs : int
        Units times the periods used for estimation.
    converged : bool
        False if an estimate is on its bound or was not found; a warning says which.
    fell_back : bool
        True if a hybrid estimator turned to QML.
    numerics : Numerics
        How determinants and traces were computed, and their error.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> fit.params.round(2)
    term
    Intercept   -0.29
    rooms        0.20
    crime       -0.01
    rho          0.70
    Name: estimate, dtype: float64
    >>> fit.nobs, fit.converged
    (506, True)
    """

    def __init__(self, fit: Fit) -> None:
        """Internal."""
        estimate = fit.estimate
        self._fit = fit
        self._estimated_by = __version__
        self._names = pd.Index(fit.problem.names, name="term")
        variances = estimate.cov.diagonal()
        self._errors = np.sqrt(np.where(variances >= 0, variances, np.nan))
        self.sigma2 = float(estimate.sigma2)
        self.sigma2_se = float(self._errors[-1])
        self.loglik = float(estimate.loglik)
        self.nobs = fit.nobs
        self.converged = estimate.failure is None
        self.fell_back = estimate.find(Fallback) is not None
        self.numerics: Numerics = numerics_of(fit)
        fit.release_engines()
        self._remarks = fit.design.remarks.copy()
        remark_on_estimate(fit, self._remarks)

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module("...storage.pickles", __package__).reduced(self)

    # Without these two, copy would go through the bytes as pickle does.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).setdefault("_estimated_by", "0.2.0")
        self._warn_if_outdated()

    def _warn_if_outdated(self) -> None:
        """On every load, though it is kept among the warnings only once."""
        warning = refit_warning(self._fit, self._estimated_by)
        if warning is not None:
            self._remarks.warnings[:] = [known for known in self._remarks.warnings if known != warning]
            self._remarks.warn(warning, InferenceWarning)

    def __repr__(self) -> str:
        return f"<{self._fit.model} result: {self._fit.design.request.formula}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._fit.estimate.coefficients, self._names, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard error of each estimate, under the ``cov_type`` of the fit."""
        return pd.Series(self._errors[:-1], self._names, name="std_error", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of ``params``, labelled by term."""
        return pd.DataFrame(self._fit.estimate.cov[:-1, :-1], self._names, self._names, copy=True)

    @property
    def zvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values by term, from the normal distribution; for least squares or clusters, Student's t."""
        tails = special.stdtr(self._fit.residual_df, -self.zvalues.abs().to_numpy())
        return pd.Series(2 * tails, self._names, name="p")

    def conf_int(self, level: float = 0.95, *, method: str = "wald") -> pd.DataFrame:
        """A confidence interval for each coefficient.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals, from 0.5 up to but not including 1.
        method : {"wald", "profile"}, default "wald"
            ``"profile"`` takes the intervals of ``rho`` and ``lam`` from the likelihood itself. They hold where the
            regressors are too weak to tell the two apart. It is for SAR, SEM, SARAR and fixed-effects panels by QML.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, indexed by term.

        Notes
        -----
        The interval is the estimate ± c standard errors, where c is a quantile of the normal distribution or, for least
        squares, of Student's t. A profile interval spans the values at which the log-likelihood, maximised over all
        else, is within c²/2 of its peak.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.conf_int(0.9).round(2)
                   lower  upper
        term
        Intercept  -0.43  -0.16
        rooms       0.17   0.22
        crime      -0.01  -0.01
        rho         0.65   0.74
        """
        check_choice("method", method, ("wald", "profile"))
        critical = critical_value(level, self._fit.residual_df)
        half = critical * self.std_errors
        table = pd.DataFrame({"lower": self.params - half, "upper": self.params + half})
        if method == "profile":
            for term, ends in profile_intervals(self._fit, critical).items():
                table.loc[term] = ends
        return table

    def conf_set(self, terms: Sequence[str] | None = None, level: float = 0.95) -> ConfidenceSet:
        """The joint confidence set for several coefficients.

        Separate intervals ignore that estimates are correlated. The set holds the combinations of values that a Wald
        test would not reject.

        Parameters
        ----------
        terms : sequence of str, optional
            Names from ``params``. All by default.
        level : float, default 0.95
            The coverage of the set, from 0.5 up to but not including 1.

        Returns
        -------
        ConfidenceSet
            An ellipsoid around the estimates.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.conf_set(["rooms", "rho"]).contains({"rooms": 0.2, "rho": 0.0})
        False
        """
        critical_value(level)
        return hypothesis.confidence_set(self.params, self.cov, terms, level)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The table of coefficients, as numbers.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals, from 0.5 up to but not including 1.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_error``, ``z``, ``p``, ``lower`` and ``upper``, indexed by term.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.tidy()[["estimate", "std_error", "p"]].round(2)
                   estimate  std_error    p
        term
        Intercept     -0.29       0.08  0.0
        rooms          0.20       0.01  0.0
        crime         -0.01       0.00  0.0
        rho            0.70       0.03  0.0
        """
        return pd.concat([self.params, self.std_errors, self.zvalues, self.pvalues, self.conf_int(level)], axis=1)

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 ``loglik`` + 2k, where k counts the rows of ``params``. Lower is better.

        It ranks only fits with the same observations, effects, approach, case weights and lags of the outcome.
        :func:`compare` and :func:`search` check that.
        """
        return -2 * self.loglik + 2 * self._fit.parameter_count

    @property
    def bic(self) -> float:
        """Schwarz's criterion, −2 ``loglik`` + k ln ``nobs``. Lower is better, among the fits that ``aic`` can rank."""
        return -2 * self.loglik + float(np.log(self.nobs)) * self._fit.parameter_count

    @property
    def r2(self) -> float:
        """R² for least squares. Otherwise spreg's ``pr2``: the squared correlation of y with ρWy + Xβ and any effects.

        It is over the observed rows, weighted by any case weights. Least squares without a constant measures y about
        zero, as R does. A pseudo-R² describes a fit, but does not rank spatial models: use ``aic`` for that.
        """
        return explained.r2(self._fit)

    @property
    def r2_reduced(self) -> float:
        """spreg's ``pr2_e``: the squared correlation of y with ``fitted``, which uses no neighbour's outcome."""
        return explained.r2_reduced(self._fit)

    @property
    def r2_within(self) -> float:
        """``r2`` once the unit, period or absorbed effects are taken out of both sides; NaN if there are none."""
        return explained.r2_within(self._fit)

    @property
    def warnings(self) -> list[str]:
        """The warnings that the model and its fit gave."""
        return list(self._remarks.warnings)

    @property
    def residuals(self) -> pd.Series:
        """The innovations e, what is left after all spatial terms, on the index of the data; NaN in unused rows."""
        return self._fit.design.by_row(self._fit.innovations(), "residual", self._fit.design.unknown)

    @property
    def fitted(self) -> pd.Series:
        """The reduced form (I − ρW)⁻¹Xβ, on the index of the data; NaN in rows that were not used."""
        design = self._fit.design
        hidden = design.unknown if design.request.missing == "absent" else design.no_regressors
        return design.by_row(self._fit.reduced_form, "fitted", hidden)

    def absorbed_effects(self, name: Hashable | None = None) -> pd.Series:
        """The effect of each level of a variable named in ``absorb``.

        Parameters
        ----------
        name : label, optional
            The variable. It may be left out if there is only one.

        Returns
        -------
        pandas.Series
            By level. In a cross-section the first variable's effects include the overall level; all others average
            zero. The layer has them by row, as ``effect_<name>``.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5).assign(zone=lambda rows: rows.index // 100)
        >>> spdyn.SAR("y ~ x1", data, w, absorb="zone").fit().absorbed_effects().index.tolist()
        [0, 1, 2, 3]
        """
        levels = self._fit.design.levels
        if not levels:
            raise EstimationError(
                "This fit absorbs nothing. Name the variables with ", Setting("absorb"), " in the model."
            )
        key = next(iter(levels)) if name is None and len(levels) == 1 else str(name)
        if key not in levels:
            raise OptionError(f"Name one of the absorbed variables: {listing(levels)}.")
        return pd.Series(self._fit.effects[key], levels[key], name=f"effect_{key}", copy=True)

    @property
    def _current_engine(self) -> Engine:
        layers.needed_weights(self._fit)
        return self._fit.whole_map()

    def local_impacts(self, term: str, horizon: str = "short") -> pd.DataFrame:
        """The exact impacts of one variable, unit by unit.

        Parameters
        ----------
        term : str
            A column of the data, which acts through every term that it enters, or the name of one regressor.
        horizon : {"short", "long"}, default "short"
            The effect at once or, in a stable dynamic panel, in the long run.

        Returns
        -------
        pandas.DataFrame
            By unit: ``direct``, the effect of its own change on itself; ``spill_in``, the effect on it of a change in
            all other units; and ``spill_out``, the summed effect of its change on them.

        Notes
        -----
        These are the diagonal of S = (I − ρW)⁻¹(βI + θW), and its row and column sums without the diagonal. Their means
        over units are the direct and indirect impacts of :meth:`impacts`.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").set_index("tract")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.local_impacts("rooms").head(3).round(2)
               direct  spill_in  spill_out
        tract
        0001     0.22      0.43       0.54
        0002     0.22      0.43       0.27
        0003     0.22      0.43       0.55
        """
        if not isinstance(horizon, str) or horizon not in ("short", "long"):
            raise OptionError(
                f"Local impacts are for the 'short' or 'long' run, not {horizon!r}. For a path, use ",
                Call("shock"),
                ".",
            )
        if self._fit.estimate.failure is not None:
            raise EstimationError("This fit has no impacts, because it did not converge: ", self._fit.estimate.failure)
        changes = {term: change_of(self._fit, term)}
        return local_impact_tables(self._fit, self._current_engine, changes, checked_horizon(self._fit, horizon))[term]

    def residual_clusters(
        self, level: float = 0.05, *, permutations: int | None = None, seed: int = 0, fdr: bool = True
    ) -> pd.DataFrame:
        """Find where high or low residuals lie together, which points to something that the model misses.

        Parameters
        ----------
        level : float, default 0.05
            The false discovery rate: the expected share of the flagged units that are flagged by chance.
        permutations : int, optional
            The draws that every unit gets: 999, or 99 beyond 100,000 residuals. Small p-values get many more.
        seed : int, default 0
            Seeds the draws.
        fdr : bool, default True
            False makes ``level`` that of each unit's own test, so that about this share is flagged by chance.

        Returns
        -------
        pandas.DataFrame
            On the index of the data: the statistic ``local_i``, its ``z`` and two-sided ``pvalue``; the ``cluster``,
            one of ``"high-high"``, ``"low-low"``, ``"high-low"``, ``"low-high"`` and ``"not significant"``;
            ``pvalue_fdr``, adjusted for the number of tests; and the ``scale`` that the residual was divided by.

        Notes
        -----
        The local Moran statistic (Anselin 1995) is zᵢ(Wz)ᵢ for the standardised residuals z, within each period of a
        panel. It is tested by permuting the other units' values, with Benjamini and Hochberg's adjustment. Residuals
        are first scaled by their case weights and, where their size varies over the map, by a smooth estimate of it.

        That estimate is how far units lie from their neighbours' mean, averaged over about 30 units. No scale makes
        rare events alike, so there is a warning where over 5% of the outcomes share the least or greatest value, or
        over 58% of residuals of varying size lie on one side of zero.

        ``pvalue`` is about twice esda's ``p_sim``, and empty for an island. Among a million tests a cluster needs a
        p-value near one in a million, so units that fewer than 10 draws exceed get ten times as many, repeatedly, until
        that is settled. With up to 8 neighbours, p-values reach down to 2e-7.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.cross_section(w, lam=0.8)
        >>> for model in (spdyn.OLS, spdyn.SEM):
        ...     clusters = model("y ~ x1", data, w).fit().residual_clusters()
        ...     print((clusters["cluster"] == "high-high").any())
        True
        False
        """
        return cluster_table(self._fit, layers.needed_weights(self._fit), level, permutations, seed, fdr)

    def _layer_columns(self) -> dict[str, pd.Series]:
        design = self._fit.design
        return {
            "observed": design.by_row(design.outcome, "observed", design.no_outcome),
            "fitted": self.fitted,
            "residual": self.residuals,
        }

    def _layer(self, local_impacts: bool | None, wanted: str = "") -> gpd.GeoDataFrame:
        self._fit.geography.shapes()  # Without any, this raises before the columns are computed.
        return layers.build_layer(self._fit, self._layer_columns(), local_impacts, wanted)

    def to_geodataframe(self, *, local_impacts: bool | None = None) -> gpd.GeoDataFrame:
        """The data on their shapes, with the results of the fit as new columns.

        Parameters
        ----------
        local_impacts : bool, optional
            Add ``direct_x``, ``spill_in_x`` and ``spill_out_x`` for each regressor x. By default they are added up to
            1.2 million links and 50 regressors, beyond which dummies are left out first.

        Returns
        -------
        geopandas.GeoDataFrame
            The rows and columns of the data, with ``observed``, ``fitted`` and ``residual``.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> layer = fit.to_geodataframe()
        >>> layer[["observed", "fitted", "residual", "spill_in_rooms"]].head(2).round(2)
           observed  fitted  residual  spill_in_rooms
        0      2.88    3.11     -0.27            0.43
        1      3.08    3.11      0.03            0.43
        """
        return self._layer(local_impacts)

    def on_geometry(self, values: pd.Series | pd.DataFrame) -> gpd.GeoDataFrame:
        """Give each row of a table its unit's shape.

        Parameters
        ----------
        values : pandas.Series or pandas.DataFrame
            A table from this result, such as a shock or a forecast, or any other that is keyed by unit.

        Returns
        -------
        geopandas.GeoDataFrame
            The same rows, in the coordinate system of the fitted layer.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> list(fit.on_geometry(fit.local_impacts("rooms")).columns)
        ['direct', 'spill_in', 'spill_out', 'geometry']
        """
        return self._fit.geography.join(pd.DataFrame(values))

    def to_file(
        self, path: str | PathLike[str], *, values: Any = None, layer: str | None = None, overwrite: bool = False
    ) -> None:
        """Write the results as a layer for a GIS.

        A GeoPackage opens in QGIS already styled. It also holds the clusters of residuals, and tables of the estimates,
        the impacts, the checks and how the fit was made.

        Parameters
        ----------
        path : str or path-like
            The file, whose suffix gives the format, such as ``.gpkg``, ``.shp``, ``.geojson`` or ``.parquet``.
        values : pandas.Series or pandas.DataFrame, optional
            A table keyed by unit, to write on its shapes. By default :meth:`to_geodataframe` is written.
        layer : str, optional
            The name of the layer in a GeoPackage.
        overwrite : bool, default False
            Without it, an existing file is refused. With it, a GeoPackage keeps its other layers, and the layer that
            was fitted only gains columns.

        Notes
        -----
        Rows keep their order, so FlatGeobuf has no index. An input's primary key is a column, and gives a GeoPackage
        its feature ids. A layer without a CRS gives a warning, since a GIS cannot place it. Parquet holds everything;
        the other formats have limits:

        - A GeoPackage holds 1,998 columns and a shapefile 2,046. Beyond that, local impacts are left out with a
          warning, first those of categories. If that is not enough, it is an error.
        - A shapefile cuts names to 10 characters and text to 254 bytes, and keeps 15 decimals: each with a warning, the
          last for a column wholly below 1e-9. Numbers outside −1e22 to 1e23, or whole ones of over 18 characters, are
          an error. Times of day become ISO 8601 text.
        - A GeoPackage has times in UTC. Those without a zone keep their clock time, and whole days are dates.
        - GeoJSON leaves infinity empty, with a warning. There, in shapefiles and in CSV, binary values are hexadecimal.
        - In all, lists become JSON text, and measures (M) are left out with a warning. Whole numbers above 9e15 in a
          column with gaps become text, since geopandas and R would round them.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.to_file("boston.gpkg")
        >>> "residual" in spdyn.read("boston.gpkg")
        True
        """
        from ...io.writing.layers import check_layer_path, check_sources_spared

        check_flags(overwrite=overwrite)
        check_layer_path(Path(path), overwrite)
        data = self._fit.design.data if values is None else None
        check_sources_spared(self._fit.geography.sources, Path(path), layer, data)
        table = self.to_geodataframe() if values is None else self.on_geometry(values)
        write_layers(self, table, Path(path), overwrite, whole=values is None, layer=layer)

    def _check_spares_input(self, path: object) -> None:
        if isinstance(path, str | PathLike):
            inputs = [Named("the file", source.path) for source in self._fit.geography.sources]
            check_spared(inputs, Named("The output", Path(path)))

    def plot(
        self,
        column: Any = "residual",
        *,
        period: Any = None,
        ax: Axes | None = None,
        title: str | None = None,
        classes: int | Sequence[float] | None = None,
        extent: Any = None,
        projection: Any = "auto",
        **style: Any,
    ) -> Any:
        """Map a result.

        Parameters
        ----------
        column : str, pandas.Series or pandas.DataFrame, default "residual"
            A column of :meth:`to_geodataframe`, ``"cluster"`` for :meth:`residual_clusters`, or values by unit. A table
            by unit, such as a shock or a forecast, gives small maps on one colour scale.
        period : hashable, optional
            The period of a panel to map; the last by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title : str, optional
            In place of the usual one.
        classes : int or sequence of float, optional
            A number of classes, or the breaks between them. By default the colours are continuous.
        extent : sequence of float or "full", optional
            West, south, east and north, in the layer's coordinates. By default a shock is shown where it acts.
        projection : "auto", "none" or CRS, default "auto"
            By default longitude and latitude are drawn in an equal-area projection. ``"none"`` keeps the layer's
            coordinates, so that you can draw your own layers on top.
        **style
            The ``scheme`` of the classes: ``"quantiles"``, ``"equal_interval"``, ``"natural_breaks"`` or ``"sd"``. Also
            any other keyword of geopandas' ``plot``, such as ``cmap``.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The axes of a single map, or the figure of small maps.

        Notes
        -----
        ``observed`` and ``fitted`` share one scale. Residuals run from blue to red about zero, in classes by ``"sd"``
        where other columns have ``"quantiles"``; mapclassify's schemes work too. Local impacts start from zero, so
        those that hardly differ look alike. So does a shock, which is logarithmic where it fades fast, and zooms to the
        units with over 0.5% of the largest response. Other values that differ by under 5% use a small part of the ramp,
        with their range under the title. Beyond 100 values a ramp ends at the 1st and 99th percentiles, and an arrow
        marks an end that values pass. A legend counts the units in view. With over 50,000 of them, small shapes are
        drawn as the pixels of their bounds. A table gives up to 12 maps.

        The equal-area projection is Lambert's, Albers' for a wide country, or Equal Earth. Axes that already hold a map
        keep their coordinates. The scale bar is true at the centre. A layer with no CRS is drawn as degrees if its
        coordinates fit the globe and lie over 20° from the origin, and otherwise has no scale bar.

        Examples
        --------
        >>> states = spdyn.read("sample:decades")
        >>> fit = spdyn.SAR("log(SALES90) ~ log(PRICE90)", states, spdyn.weights.queen(states)).fit()
        >>> ax = fit.plot("residual")
        >>> ax.figure.savefig("residuals.png")
        """
        from ...presentation.result_maps import static_map
        from ..reporting.maps import themed_layer

        style |= {"title": title, "classes": classes, "extent": extent, "projection": projection or "none"}
        layer, theme = themed_layer(self, column, period)
        return static_map(layer, theme, ax, style)

    def plot_coefficients(self, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
        """Draw the coefficients with their intervals.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            Slopes are drawn per standard deviation of their regressor, and printed as estimated.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.plot_coefficients().figure.savefig("coefficients.png")
        """
        from ...presentation.charts import coefficients
        from ..reporting.charts import coefficient_estimates

        return coefficients(coefficient_estimates(self._fit, self.tidy(level), level), ax)

    def plot_impacts(self, horizon: int | str = "short", *, by: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the direct, indirect and total impacts with their 95% intervals.

        Parameters
        ----------
        horizon : {"short", "long"} or int, default "short"
            That of a dynamic panel's impacts.
        by : {"term", "variable", "regime"}, optional
            As in :meth:`impacts`. By default it is by variable where one enters several terms.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            Impacts are drawn per standard deviation, so that regressors in different units compare.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.plot_impacts().figure.savefig("impacts.png")
        """
        from ...presentation.charts import impacts
        from ..reporting.charts import chosen_impacts

        return impacts(chosen_impacts(self._fit, horizon, by), self._fit.design.outcome_name, ax)

    def plot_moran(self, column: str = "residual", *, ax: Axes | None = None) -> Axes:
        """Draw Moran's scatterplot: each unit's value against its neighbours'.

        Parameters
        ----------
        column : {"residual", "observed"}, default "residual"
            What is drawn. The periods of a panel are pooled, each about its own mean.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            With row-standardised weights, the slope of the line is Moran's I.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.plot_moran().figure.savefig("moran.png")
        """
        from ...presentation.charts import moran
        from ..reporting.charts import moran_scatter

        return moran(moran_scatter(self._fit, column), ax)

    def plot_residuals(self) -> Figure:
        """Draw the residuals against the fitted values, against the normal distribution and, in a panel, by period.

        Returns
        -------
        matplotlib.figure.Figure
            The charts side by side.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.plot_residuals().savefig("residuals.png")
        """
        from ...presentation.charts import residuals
        from ..reporting.charts import residual_values

        return residuals(residual_values(self._fit))

    def explore(self, column: str = "residual", *, period: Any = None, label: Any = None, **style: Any) -> Any:
        """Map a result on an interactive web map. It needs folium, which the ``explore`` extra installs.

        Parameters
        ----------
        column : str, default "residual"
            A column of :meth:`to_geodataframe`, or ``"cluster"`` for :meth:`residual_clusters`.
        period : hashable, optional
            The period of a panel to map; the last by default.
        label : str or sequence of str, optional
            The columns that name a unit in its tooltip, beside its id. By default, those called a name or a place.
        **style
            ``title``, ``classes`` and ``scheme`` as in :meth:`plot`, or keywords of geopandas' ``explore``.

        Returns
        -------
        folium.Map
            It shows itself in a notebook, and its ``save`` writes a web page.

        Examples
        --------
        >>> states = spdyn.read("sample:decades")
        >>> fit = spdyn.SAR("log(SALES90) ~ log(PRICE90)", states, spdyn.weights.queen(states)).fit()
        >>> fit.explore("fitted").save("fitted.html")
        """
        from ...presentation.result_maps import web_map
        from ..reporting.maps import themed_layer

        layer, theme = themed_layer(self, column, period)
        return web_map(layer, theme, self._fit.design.request.keys.unit, style | {"label": label})

    def predict(self, data: pd.DataFrame | None = None) -> pd.Series:
        """The expected outcome at new values of the regressors.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The columns on the right of the formula. Where neighbours enter the mean, through a spatial lag or Durbin
            terms, it must hold the fitted units, in any order. Without it, the result is ``fitted``.

        Returns
        -------
        pandas.Series
            On the index of ``data``, and on the scale of the left of the formula: a model of ``log(value)`` predicts
            logs.

        Notes
        -----
        This is the reduced form (I − ρW)⁻¹(Xβ + WXθ). It uses no observed outcome, so a change in one unit's regressors
        moves the predictions of its neighbours too. For new or held-out units, use :meth:`predict_missing`.

        Examples
        --------
        Add a room to the average house of every tract:

        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> larger = fit.predict(tracts.assign(rooms=tracts["rooms"] + 1))
        >>> print(f"{(larger - fit.fitted).mean():.2f}")
        0.65
        """
        return self.fitted if data is None else expected_outcome(self._fit, data)

    def predict_missing(
        self, data: pd.DataFrame | None = None, weights: Any = None, *, error_weights: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the missing outcomes from the observed ones, at new places or in gaps.

        Parameters
        ----------
        data : pandas.DataFrame or geopandas.GeoDataFrame, optional
            Rows with the regressors, whose outcome is missing where it is wanted. By default the fit's own.
        weights : Weights, optional
            Over all rows of ``data``, and built as the fit's were: a family for MRSAR, and a mapping if they change by
            period. Without them, the fitted rows that ``data`` leave out are added, and the fit's weights are used. New
            units with geometry are linked by the rule that built those.
        error_weights : Weights, optional
            Likewise, where the fit has other weights for its error.
        level : float, default 0.95
            The coverage of the intervals, from 0.5 up to but not including 1.

        Returns
        -------
        pandas.DataFrame
            Columns ``prediction``, ``std_error``, ``lower`` and ``upper``, on the index of the rows without an outcome.
            They are on the scale of the left of the formula: a model of ``log(value)`` predicts logs. A row that lacks
            a regressor too gets NaN, with a warning.

        Raises
        ------
        EstimationError
            For a dynamic panel, or one with common factors.
        WeightsError
            If there are new units, no ``weights``, and the fit's came from a file or a matrix.
        IdError
            If a row to predict has a fixed effect that is new to the fit and has no observed outcome.

        Notes
        -----
        With A the whole spatial filter, Q = A'A and μ the reduced form, the missing outcomes m have, given the observed
        ones o, the mean μₘ − Qₘₘ⁻¹Qₘₒ(yₒ − μₒ) and the covariance σ²Qₘₘ⁻¹. The errors of the coefficients and of any
        effects are added. The interval is for the outcome itself, and assumes normal errors of variance σ², divided by
        any case weight.

        New shapes are moved to the fit's CRS. Vertices that then miss a fitted one by up to 5 metres or 1% of a typical
        shape, whichever is less, are put back on it. Over 2,000 absorbed levels that are scattered over the map are
        solved for by iteration: about 10 seconds for 6,000 gaps and 8,000 levels in 60,000 rows. More than about half a
        minute of that is refused with a ``SizeError``. Levels that are compact areas have no such limit.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").set_index("tract")
        >>> old, new = tracts.iloc[2:], tracts.iloc[:2].drop(columns="value")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", old, spdyn.weights.queen(old)).fit()
        >>> fit.predict_missing(new).round(1)
               prediction  std_error  lower  upper
        tract
        0001          3.2        0.2    2.9    3.5
        0002          3.1        0.2    2.8    3.4
        """
        return missing_outcomes(self._fit, data, weights, error_weights, level)[0]

    def impacts(self, *, by: str = "term") -> pd.DataFrame:
        """The average direct, indirect and total impact of each regressor.

        With a spatial lag, a coefficient is not the effect of its regressor, because a change spreads to neighbours and
        feeds back. The direct impact is the effect on the unit that changes, and the indirect impact is the sum of the
        effects on all others.

        Parameters
        ----------
        by : {"term", "variable", "regime"}, default "term"
            ``"term"`` changes one regressor at a time, and warns if a variable enters several. ``"variable"`` gives the
            average marginal effect of each column of the data, and contrasts for a categorical one.
            ``"regime"`` gives those for a change in the units of each regime.

        Returns
        -------
        pandas.DataFrame
            A row for each term or variable, with ``direct``, ``indirect`` and ``total``, each with its standard error
            (``_se``) and p-value (``_p``).

        Notes
        -----
        The effects of a regressor with coefficient β and Durbin coefficient θ form the matrix::

            S = (I − ρW)⁻¹(βI + θW)

        The direct impact is the mean of its diagonal, the total impact is its mean row sum, and the indirect impact is
        the difference. Standard errors are by the delta method.

        By variable, a quantity's row is the slope per unit of the column, so ``log(crime)`` gives the effect of one
        more unit of ``crime``. A category has a row for each level against the reference, and a logical column true
        against false. A step such as ``I(x > 3)`` has no slope, and gets a row under its own name. A slope that is not
        finite, as of ``sqrt(x)`` at zero or ``x.rank()``, is NaN with a warning. Panels average over the fitted
        periods, each with its own weights, which stay as they are even if the variable drives them. Standard errors
        take the regressors as given.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.impacts()[["direct", "indirect", "total"]].round(2)
               direct  indirect  total
        term
        rooms    0.22      0.42   0.65
        crime   -0.01     -0.01  -0.02
        """
        return checked_impacts(self._fit, by)

    def _pulse(self, term: str | None, units: Any, size: float) -> Array:
        return pulse(self._fit, term, units, size, lambda: self._current_engine.weights)

    def shock(self, term: str | None, units: Any, *, size: float = 1.0) -> Any:
        """How the outcome changes across the map when some units are changed.

        Parameters
        ----------
        term : str or None
            What rises. A column of the data rises in every term that it enters, in a panel from its value in the last
            period. The name of a regressor, such as ``"log(x)"``, raises that one alone. None raises the innovation.
        units : id or sequence of ids
            Where it rises.
        size : float, default 1
            By how much it rises.

        Returns
        -------
        pandas.Series
            The change in the outcome, by unit. ``plot`` maps it.

        Notes
        -----
        The response to a change d in a regressor is (I − ρW)⁻¹(βI + θW)d. That to a change d in the innovation is
        (I − ρW)⁻¹(I − λM)⁻¹d, where M holds the weights of any spatial error.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston").set_index("tract")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.shock("rooms", ["0001"]).nlargest(3).round(3)
        tract
        0001    0.219
        0002    0.055
        0006    0.040
        Name: response, dtype: float64
        """
        fit = self._fit
        push = self._pulse(term, units, size)
        response = push if fit.problem.lag is None else self._current_engine.solve(fit.process.rho, push)
        return pd.Series(response, fit.design.layout.ids, name="response")

    def components(self) -> pd.DataFrame:
        """Split the outcome into a stable part and one that grows as ρ nears one.

        Returns
        -------
        pandas.DataFrame
            Columns ``stable`` and ``unstable``, which add up to the outcome, on the index of the data.

        Raises
        ------
        EstimationError
            If the model has no spatial lag, or the weights are not row-standardised.

        Notes
        -----
        The unstable part belongs to the eigenvalues of W that equal one, and grows as 1/(1 − ρ) (Lee and Yu 2008, eq.
        5). It is the same for all units of a connected map.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.components().head(2).round(2)
           stable  unstable
        0    0.75      2.13
        1    0.95      2.13
        """
        if self._fit.problem.lag is None or "regime lags" in self._fit.features:
            raise EstimationError("Only a model with one spatial lag has an unstable component. Fit SAR.")
        return stable_and_unstable(self._fit, self._fit.problem.outcome, self._fit.process.rho)

    @cached_property
    def _assumptions(self) -> list[Assumption]:
        return assumptions_of(self._fit)

    def checks(self) -> pd.DataFrame:
        """Whether the assumptions behind the intervals hold, how much it matters, and what to use where they do not.

        Every fit is checked for unequal variances, a panel for serial correlation and common factors too, and a model
        with both ``rho`` and ``lam`` for whether the data tell them apart. After ``fit(checks=False)`` the checks are
        made now, and give no warning.

        Returns
        -------
        pandas.DataFrame
            A row for each check, with its ``assumption``, the ``statistic`` and ``pvalue`` of its test, the size of the
            ``effect`` and the ``measure`` that this is, the ``verdict`` and the ``remedy``. A verdict is ``"ok"``,
            ``"minor"``, ``"fails"``, ``"not assumed"`` or ``"not tested"``.

        Notes
        -----
        A check fails, and the fit warns, if the evidence is clear and a 95% interval would cover less than 91%, or be
        half as wide again as it need be. With clear evidence of less harm, the verdict is ``"minor"``.

        The rows ``variance_by_regressor`` (chi-square), ``variance_by_neighbours`` and ``variance_by_area`` (z) ask
        whether the size of the residuals goes with the regressors or case weights, with the number of neighbours, or
        with the size of the neighbours' residuals. ``variance_and_std_errors`` (z) asks that of a row's influence; its
        effect is White's standard error over the usual one, for the worst term. ``variance_and_bias`` (z) asks it of
        how much of a unit's shock returns to it, which biases ρ and λ, by more standard errors the larger the map.

        ``serial_correlation`` is a t test over units, or in SDPD ``serial_correlation_test()``. ``common_factors`` is a
        Tracy–Widom test; factors matter if they carry a tenth of the variance or move an estimate. ``identification``
        asks whether the profile intervals of ρ and λ reach far beyond the printed ones, and its statistic is the
        largest z of a regressor.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.OLS("log(value) ~ rooms + crime", tracts).fit(checks=False)
        >>> fit.checks()[["verdict", "remedy"]]
                                verdict                  remedy
        check
        variance_by_regressor     fails  fit(cov_type="robust")
        variance_and_std_errors   fails  fit(cov_type="robust")
        """
        return checks_table(self._assumptions)

    def diagnostics(self) -> pd.DataFrame:
        """The specification tests that suit this fit.

        After least squares with weights, Moran's I and the Lagrange multiplier tests say whether a spatial model is
        needed, and which. After a spatial model, they look for the dependence that it leaves out. Every fit is tested
        for normality and constant variance.

        Returns
        -------
        pandas.DataFrame
            A row for each test, with ``statistic``, ``df``, ``pvalue`` and ``z``; NaN where one does not apply. A small
            p-value speaks against the fitted model.

        Notes
        -----
        The rows, where they apply:

        - ``moran``: with exact moments for OLS, and otherwise allowing for the estimated coefficients. The three-moment
          estimators of SEM lack it.
        - ``lm_lag``, ``lm_error``: score tests of a term that the model lacks. OLS also has ``robust_lm_lag`` and
          ``robust_lm_error``, which allow for the other term, and the joint ``lm_sarma``.
        - ``common_factor``: the likelihood ratio of SEM against the Durbin model, after either. Not for a moving
          average.
        - ``breusch_pagan``, ``koenker_bassett``: on the regressors, as in R; spreg uses their squares. An endogenous
          one enters through its instruments.
        - ``white``: on the regressors, their squares and products, as in spreg. Beyond 30 regressors, or 12 at a
          million rows, ``white_fitted`` uses Xβ and its square instead.
        - ``vif[x]``: the variance inflation factor, net of any fixed effects. Above 10, other regressors nearly repeat
          x.
        - ``jarque_bera`` and ``condition_number``.
        - With instruments, ``first_stage[z]`` (the usual F), ``conditional_f[z]`` (Sanderson and Windmeijer 2016; with
          a robust covariance, the effective F of Montiel Olea and Pflueger 2013), ``overidentification`` (Hansen's J,
          or Sargan's under equal variances) and ``durbin_wu_hausman`` (an F test, in which lags of y stay
          instrumented). These follow the ``cov_type``. ``anselin_kelejian`` does not, and is left out with a spatial
          error, absorbed effects or random effects.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> w = spdyn.weights.queen(tracts)
        >>> fit = spdyn.OLS("log(value) ~ rooms + crime", tracts, w).fit()
        >>> fit.diagnostics()[["statistic", "pvalue"]].head(3).round(2)
                  statistic  pvalue
        test
        moran          0.55     0.0
        lm_lag       436.00     0.0
        lm_error     414.84     0.0
        """
        return diagnostics_table(self._fit)

    def wald_test(self, restrictions: str | Sequence[str]) -> hypothesis.HypothesisTest:
        """Test linear restrictions on the coefficients.

        Parameters
        ----------
        restrictions : str or sequence of str
            Equations in the names of ``params``, such as ``"rho + tau = 1"``. Several go in a list or between commas.

        Returns
        -------
        HypothesisTest
            Chi-square, with one degree of freedom for each restriction.

        Notes
        -----
        For the restrictions Rθ = r, and V the covariance ``cov`` of the estimates, the statistic is::

            (Rθ − r)'(RVR')⁻¹(Rθ − r)

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> test = fit.wald_test("rooms = 0.2, crime = 0")
        >>> test.df, test.pvalue < 0.05
        (2, True)
        """
        return hypothesis.wald_test(self.params, self.cov.to_numpy(), restrictions)

    def summary(self, *, impacts: bool | str | int = False, diagnostics: bool | None = None) -> Summary:
        """The specification, estimates and warnings of the fit, laid out for reading.

        Where a variable enters several terms, it also has the impacts by term and by variable.

        Parameters
        ----------
        impacts : bool, {"short", "long"} or int, default False
            Add the impacts with their intervals. For a dynamic panel it can be their horizon.
        diagnostics : bool, optional
            Add :meth:`diagnostics` in words, with the model that they point to. By default they are added after least
            squares with weights, up to 50,000 units.

        Returns
        -------
        Summary
            Text to print, which also has ``as_html()``, ``as_latex()``, ``as_markdown()`` and ``to_frame()``.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> print(fit.summary().splitlines()[0])
        Spatial lag model (SAR) of log(value), by quasi-maximum likelihood
        """
        return full_summary(self, impacts, diagnostics)

    def _estimates(self) -> pd.DataFrame:
        """The main table of the summary."""
        return self.tidy()

    def _own_facts(self) -> dict[str, str]:
        """The lines of the summary that only this kind of result has."""
        return {}

    def _decay_curve(self) -> DecayCurve | None:
        return None

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a report of the fit as one HTML file that opens offline.

        It leads with the findings and the verdicts of the checks. Charts, maps and the tables follow.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool, default False
            Replace the file if it exists. Otherwise that is an error.

        Examples
        --------
        >>> states = spdyn.read("sample:decades")
        >>> fit = spdyn.SAR("log(SALES90) ~ log(PRICE90)", states, spdyn.weights.queen(states)).fit()
        >>> fit.report("sales.html")
        """
        from ...io.files import replacing
        from ...presentation.report import report_html
        from ..reporting.report import report_of

        check_flags(overwrite=overwrite)
        self._check_spares_input(path)
        with replacing(Path(path), overwrite) as temporary:
            temporary.write_text(report_html(report_of(self)), encoding="utf-8")

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with its data, weights and shapes, to one file that :func:`spdyn.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write, whose name usually ends in ``.spdyn``.
        overwrite : bool, default False
            Replace the file if it exists. Otherwise that is an error.

        Examples
        --------
        >>> states = spdyn.read("sample:decades")
        >>> fit = spdyn.SAR("log(SALES90) ~ log(PRICE90)", states, spdyn.weights.queen(states)).fit()
        >>> fit.save("sales.spdyn")
        """
        self._check_spares_input(path)
        # Storage builds on the models, which lie above the results.
        importlib.import_module("...storage.files", __package__).save(self, path, overwrite)

    @property
    def weights(self) -> Weights | None:
        """The weights in use, in the order of the caller's rows, so that they pair with ``residuals`` in esda.

        Where they change by period, these are the links of all periods together.
        """
        design = self._fit.design
        return None if design.weights is None else reordered(design.weights, np.argsort(design.layout.unit_rows))

    def to_spreg(self) -> SimpleNamespace:
        """The result under the attribute names of PySAL's spreg, for code that was written for it.

        Returns
        -------
        types.SimpleNamespace
            With ``betas``, ``vm``, ``u``, ``predy`` and others. Arrays are in the order of the weights, stacked by
            period.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
        >>> fit.to_spreg().betas.shape
        (4, 1)
        """
        return to_spreg(self)
