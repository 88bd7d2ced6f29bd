"""Every method. A fit takes the first record that suits it, so defaults come before alternatives."""

from __future__ import annotations

from dataclasses import replace

from .record import DEPENDENT_ERRORS, Method, Option

_FIXED_EFFECTS = ("unit effects", "period effects")
_LINEAR_COV_TYPES = ("normal", "qml", "robust", "cluster", "hac")
_APPROACH = Option("approach", choices=("transform", "direct"))
_DYNAMIC_APPROACH = Option("approach", choices=("transform", "direct", "unified"))
_BIAS_CORRECTION = Option("bias_correction", True)
# QML is what a hybrid falls back to, so asking it to be one changes nothing.
_HYBRID = Option("hybrid", False, harmless=True)

_QML = Method(
    name="qml",
    models=("SAR",),
    label="quasi-maximum likelihood",
    citation="Lee (2004)",
    estimator=".core.qml:fit_qml",
    supports=("case weights",),
    requires=("lag",),
    diagnostics="likelihood",
)
_TWO_STAGE = Method(
    name="2sls",
    models=("SAR",),
    label="two-stage least squares",
    citation="Lee and Yu (2008)",
    estimator=".instruments.linear:fit_2sls",
    cov_types=_LINEAR_COV_TYPES,
    supports=("case weights", "absorb"),
    requires=("lag",),
    diagnostics="instrumental",
)
_BEST_TWO_STAGE = replace(
    _TWO_STAGE, name="best2sls", label="best two-stage least squares", estimator=".instruments.linear:fit_best_2sls"
)
_PANEL_QML = Method(
    name="qml",
    models=("SpatialPanel",),
    label=_QML.label,
    citation="Lee and Yu (2010)",
    estimator=".core.qml:fit_qml",
    options=(_APPROACH,),
    supports=("lag", "error", "moving average", *_FIXED_EFFECTS, "case weights"),
)
_PANEL_MOMENTS = Method(
    name="gm",
    models=("SpatialPanel",),
    label="generalised moments",
    citation="Kapoor, Kelejian and Prucha (2007)",
    estimator=".static.moments:fit_panel_moments",
    cov_types=("normal",),
    options=(_APPROACH, Option("moments", "initial", ("initial", "weighted", "full"))),
    supports=("period effects", "lag", "instruments"),
    requires=("error", "unit effects"),
)
_INSTRUMENTED = Method(
    name="2sls",
    models=("OLS", "SAR"),
    label=_TWO_STAGE.label,
    citation="Kelejian and Prucha (1998)",
    estimator=_TWO_STAGE.estimator,
    cov_types=_LINEAR_COV_TYPES,
    supports=("lag", "case weights", "absorb"),
    requires=("instruments",),
    diagnostics="instrumental",
)
_PANEL_INSTRUMENTED = replace(
    _INSTRUMENTED,
    models=("SpatialPanel",),
    cov_types=("normal", "qml", "robust", *DEPENDENT_ERRORS),
    supports=(*_INSTRUMENTED.supports, *_FIXED_EFFECTS),
    diagnostics=None,
)
_DYNAMIC_INSTRUMENTED = replace(
    _PANEL_INSTRUMENTED,
    models=("SDPD",),
    citation="after Lee and Yu (2014)",
    estimator=".dynamic.gmm:fit_dynamic_instruments",
    options=(_DYNAMIC_APPROACH,),
    supports=_FIXED_EFFECTS,
    requires=("lag", "instruments"),
)
_GENERALISED = Method(
    name="gmm",
    models=("SEM", "SARAR"),
    label="generalised spatial 2SLS",
    citation="Kelejian and Prucha (2010)",
    estimator=".cross_section.generalised:fit_generalised",
    cov_types=_LINEAR_COV_TYPES,
    supports=("lag", "case weights", "instruments"),
    requires=("error",),
)
_ANY_CELLS = (
    *("lag", "error", *_FIXED_EFFECTS, "absorb", "absent"),
    *("changing weights", "case weights", "changing case weights"),
)
_ADJUSTED = Method(
    name="adjusted",
    models=("SAR", "SEM", "SARAR"),
    label="the adjusted score",
    citation="after Lee and Yu (2010)",
    estimator=".recentred.fit:fit_adjusted",
    cov_types=("normal",),
    supports=(*_ANY_CELLS, "unobserved"),
    diagnostics="robust",
    weighs_cases=True,
)
_ROBUST = replace(
    _ADJUSTED,
    name="robust",
    label="the robust score",
    citation="after Liu and Yang (2015)",
    estimator=".recentred.fit:fit_robust",
    cov_types=("robust",),
    supports=_ANY_CELLS,
)
_DEFACTORED = Method(
    name="iv",
    models=("SpatialPanel",),
    label="defactored instruments",
    citation="Cui, Sarafidis and Yamagata (2023)",
    estimator=".instruments.factors:fit_common_factors",
    cov_types=("robust", *DEPENDENT_ERRORS),
    supports=("lag", *_FIXED_EFFECTS),
    requires=("common factors",),
)


def _within(record: Method) -> Method:
    """The same instrumental variables, once the fixed effects are removed."""
    cov_types = ("normal", "qml", "robust", *DEPENDENT_ERRORS)
    supports = (*_FIXED_EFFECTS, "case weights", "absorb")
    return replace(record, models=("SpatialPanel",), cov_types=cov_types, supports=supports, diagnostics=None)


def _efficient(record: Method) -> Method:
    """The same instruments, weighted for the errors that the covariance allows. Under equal variances it is 2SLS."""
    cov_types = ("robust", *(kind for kind in record.cov_types if kind != "robust"))
    return replace(record, name="gmm", label="two-step GMM", citation="Hansen (1982)", cov_types=cov_types)


def _with_decay(record: Method, spatial: str, *supports: str) -> Method:
    """The same likelihood for one spatial coefficient, profiled over the decay of its weights."""
    return replace(
        record,
        citation="after Benjanuvatra (2012)",
        estimator=".decay.profile:fit_decay",
        options=(*record.options, Option("decay")),
        supports=("case weights", *supports),
        requires=(spatial, "decay"),
    )


def _error_moments(name: str, citation: str) -> Method:
    return Method(
        name=name,
        models=("SEM",),
        label=name.upper(),
        citation=citation,
        estimator=".cross_section.error_moments:fit_error_moments",
        options=(_HYBRID,),
        supports=("case weights",),
        requires=("error",),
    )


def _with_regimes(record: Method) -> Method:
    """Regimes are only further regressors, and their variances are case weights that are estimated in turn."""
    weighted = "case weights" in record.supports and record.option("decay") is None and "SDPD" not in record.models
    features = ("regimes", "regime variances") if weighted else ("regimes",)
    return replace(record, supports=(*record.supports, *features))


METHODS: list[Method] = [
    Method(
        name="ols",
        models=("OLS",),
        label="least squares",
        citation="White (1980) for the robust covariance",
        estimator=".core.least_squares:fit_ols",
        cov_types=_LINEAR_COV_TYPES,
        supports=("case weights", "absorb", "absent"),
        diagnostics="least squares",
        distribution="t",
    ),
    _QML,
    replace(_QML, models=("SEM",), supports=(*_QML.supports, "moving average"), requires=("error",)),
    replace(_QML, models=("SARAR",), supports=(*_QML.supports, "moving average"), requires=("lag", "error")),
    Method(
        name="qml",
        models=("MRSAR",),
        label=_QML.label,
        citation="Benjanuvatra (2012)",
        estimator=".decay.profile:fit_decay",
        options=(Option("decay"),),
        supports=("case weights",),
        requires=("lag",),
        diagnostics="likelihood",
    ),
    _ADJUSTED,
    replace(_ADJUSTED, models=("OLS",), supports=("absorb", "case weights"), requires=("unobserved",)),
    _ROBUST,
    replace(
        _ROBUST,
        models=("MRSAR",),
        estimator=".decay.robust:fit_robust_decay",
        options=(Option("decay"),),
        supports=("case weights",),
        requires=("lag",),
    ),
    replace(
        _QML,
        estimator=".by_regime:fit_regime_lags",
        cov_types=("normal",),
        requires=("lag", "regime lags"),
        diagnostics=None,
        weighs_cases=True,
    ),
    _TWO_STAGE,
    _BEST_TWO_STAGE,
    Method(
        name="linearized",
        models=("SAR",),
        label="linearised QML",
        citation="Lee and Yu (2008)",
        estimator=".instruments.linear:fit_linearized",
        supports=("case weights",),
        requires=("lag",),
        diagnostics="likelihood",
    ),
    _error_moments("kp", "Kelejian and Prucha (1999)"),
    _error_moments("kpw", "Kelejian and Prucha (2010)"),
    _error_moments("bb", "Benjanuvatra (2012)"),
    _error_moments("aw", "Arnold and Wied (2010)"),
    _error_moments("aww", "Arnold and Wied (2010)"),
    replace(_error_moments("ll", "Lee and Liu (2010)"), diagnostics="likelihood"),
    _GENERALISED,
    _INSTRUMENTED,
    _efficient(_INSTRUMENTED),
    # Without a spatial term, the likelihood's maximum is least squares.
    replace(
        _PANEL_QML,
        estimator=".core.least_squares:fit_ols",
        cov_types=("normal", "qml", *DEPENDENT_ERRORS),
        supports=(*_FIXED_EFFECTS, "case weights", "changing case weights", "absorb", "absent", "changing weights"),
    ),
    _PANEL_QML,
    replace(
        _PANEL_QML,
        citation="Lee and Yu (2011)",
        estimator=".static.qml:fit_error_components",
        supports=("lag", "error", *_FIXED_EFFECTS, "serial", "random effects", "non-KKP effects"),
    ),
    replace(_ADJUSTED, models=("SpatialPanel",)),
    replace(_ROBUST, models=("SpatialPanel",)),
    _with_decay(replace(_QML, models=("SEM",)), "error"),
    _with_decay(_PANEL_QML, "lag", *_FIXED_EFFECTS),
    _with_decay(_PANEL_QML, "error", *_FIXED_EFFECTS),
    _PANEL_MOMENTS,
    replace(_PANEL_MOMENTS, supports=("lag", "instruments"), requires=("error", "random effects")),
    _within(_TWO_STAGE),
    _within(_BEST_TWO_STAGE),
    _PANEL_INSTRUMENTED,
    _efficient(_PANEL_INSTRUMENTED),
    replace(
        _PANEL_INSTRUMENTED,
        label="generalised 2SLS",
        citation="Balestra and Varadharajan-Krishnakumar (1987)",
        estimator=_PANEL_MOMENTS.estimator,
        cov_types=("normal",),
        supports=("lag", "non-KKP effects"),
        requires=("instruments", "random effects"),
    ),
    Method(
        name="qml",
        models=("SDPD",),
        label=_QML.label,
        citation="Yu, de Jong and Lee (2008)",
        estimator=".dynamic.qml:fit_dynamic",
        options=(_DYNAMIC_APPROACH, _BIAS_CORRECTION),
        supports=("lag", "error", *_FIXED_EFFECTS),
    ),
    Method(
        name="qml",
        models=("SDPD",),
        label=_QML.label,
        citation="Qu, Lee and Yu (2017)",
        estimator=".dynamic.changing_weights:fit_varying",
        options=(_APPROACH, _BIAS_CORRECTION),
        supports=(*_FIXED_EFFECTS, "changing weights", "endogenous weights"),
        requires=("lag",),
    ),
    Method(
        name="adjusted",
        models=("SDPD",),
        label="the adjusted score",
        citation="after Yang (2018)",
        estimator=".dynamic.adjusted:fit_adjusted",
        cov_types=("normal", "qml", "robust"),
        options=(_DYNAMIC_APPROACH,),
        supports=("lag", "error", *_FIXED_EFFECTS),
    ),
    Method(
        name="gmm",
        models=("SDPD",),
        label="GMM",
        citation="Lee and Yu (2014)",
        estimator=".dynamic.gmm:fit_dynamic_gmm",
        cov_types=("normal", "qml", "robust", *DEPENDENT_ERRORS),
        options=(_DYNAMIC_APPROACH, Option("moments", "optimal", ("optimal", "best", "many")), Option("serial", False)),
        supports=_FIXED_EFFECTS,
        requires=("lag",),
    ),
    Method(
        name="gmm",
        models=("SDPD",),
        label="GMM",
        citation="after Lee and Yu (2014)",
        estimator=".dynamic.gmm_absent:fit_with_absent_cells",
        cov_types=("robust", *DEPENDENT_ERRORS),
        supports=_FIXED_EFFECTS,
        requires=("lag", "absent"),
    ),
    _DYNAMIC_INSTRUMENTED,
    _efficient(_DYNAMIC_INSTRUMENTED),
    _DEFACTORED,
    replace(_DEFACTORED, models=("SDPD",), supports=_FIXED_EFFECTS, requires=("lag", "common factors")),
]
METHODS[:] = map(_with_regimes, METHODS)


def methods_of(model: str) -> list[Method]:
    return [record for record in METHODS if model in record.models]
