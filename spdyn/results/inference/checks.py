"""Which assumptions a fit rests on, what the checks made of them, and the remedy for each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import EstimationError
from ..._messages import Call, Message, Omission, Setting, joined
from ..._threads import serial_blas
from ...design.periods import doubt_of_order
from ...estimators.checks.factors import check_factors
from ...estimators.checks.finding import Finding, Verdict
from ...estimators.checks.identification import SpatialProfile, check_identification, check_size_for_moving_average
from ...estimators.checks.sample import ResidualSample, variance_left
from ...estimators.checks.serial import check_serial, judge_dynamic_serial
from ...estimators.checks.variances import check_variances
from ...estimators.core.qml import fit_qml
from ...estimators.core.rank import INTERCEPT
from ...estimators.core.sandwich import Dependence
from ...estimators.recentred.fit import Recovered
from ...estimators.static.components import UnitVariance, prais_winsten, time_parts
from ...linalg.sparse.types import Array
from ...weights.interface import engine_of
from ..fit import Fit
from .dynamics import serial_check

FEWEST_CHECKED_CELLS = 10
"""With fewer degrees of freedom, the residuals say nothing of their distribution."""

VARIANCES = "equal variances"
SERIAL = "no serial correlation"
FACTORS = "no common factors"
IDENTIFIED = "rho and lam told apart"
ENOUGH = "enough observations"
_FAILURES = {
    VARIANCES: "unequal variances",
    SERIAL: "serial correlation",
    FACTORS: "common factors",
    IDENTIFIED: "regressors too weak to tell rho from lam",
    ENOUGH: "few observations for a moving average beside rho",
}
_ROWS = {
    VARIANCES: "variances",
    SERIAL: "serial_correlation",
    FACTORS: "common_factors",
    IDENTIFIED: "identification",
    ENOUGH: "observations",
}
"""The name of each assumption's row in the table, where it has only one."""
_WORST_FIRST: tuple[Verdict, ...] = ("fails", "minor", "ok", "not assumed", "not tested")
_CLASSICAL = ("normal", "qml")


@dataclass(frozen=True)
class Assumption:
    """``findings`` are by the name of the check."""

    name: str
    findings: dict[str, Finding]
    remedy: str

    @property
    def verdict(self) -> Verdict:
        return min((finding.verdict for finding in self.findings.values()), key=_WORST_FIRST.index)

    @property
    def harms(self) -> list[str]:
        return [finding.harm for finding in self.findings.values() if finding.verdict == "fails" and finding.harm]


def assumptions_of(fit: Fit) -> list[Assumption]:
    sample = _sample(fit)
    assumptions = []
    with serial_blas():
        for name, is_assumed in _relevant(fit).items():
            if not is_assumed:
                findings = {_ROWS[name]: Finding("not assumed")}
            elif obstacle := _obstacle(fit, sample):
                findings = {_ROWS[name]: Finding("not tested", measure=obstacle)}
            else:
                found = _check(fit, sample, name)
                findings = found if isinstance(found, dict) else {_ROWS[name]: found}
            assumptions.append(Assumption(name, findings, _remedy(fit, name)))
    return assumptions


def _is_classical(fit: Fit) -> bool:
    return fit.settings.cov_type in _CLASSICAL and fit.method != "robust"


def _relevant(fit: Fit) -> dict[str, bool]:
    """The assumptions that such a model could rest on, and whether this fit does."""
    problem = fit.problem
    relevant = {VARIANCES: _is_classical(fit)}
    if problem.outcome.shape[1] > 1:
        over_time, across_units = _correlations_allowed(fit)
        relevant[SERIAL] = not over_time
        relevant[FACTORS] = not across_units
    if len(problem.engines) == 2 and has_profile(fit):
        relevant[IDENTIFIED] = True
    if "moving average" in fit.features and problem.lag is not None and not fit.is_dynamic:
        relevant[ENOUGH] = True
    return relevant


def _check(fit: Fit, sample: ResidualSample, assumption: str) -> Finding | dict[str, Finding]:
    if assumption == VARIANCES:
        # Moments without a quadratic form have no bias, and those of dynamic GMM have next to no diagonal.
        quadratic = not _is_instrumental(fit) and not (fit.is_dynamic and fit.method == "gmm")
        return check_variances(sample, fit.estimate, quadratic)
    if assumption == SERIAL:
        return _check_serial(fit, sample)
    if assumption == FACTORS:
        over_time, _ = _correlations_allowed(fit)
        return check_factors(sample, over_time and not _is_classical(fit))
    if assumption == IDENTIFIED:
        return check_identification(sample.problem, fit.estimate)
    return check_size_for_moving_average(fit.problem)


def _check_serial(fit: Fit, sample: ResidualSample) -> Finding:
    periods = fit.design.layout.periods
    if periods is not None and doubt_of_order(periods):
        return Finding("not tested", measure="needs the periods' order")
    if not fit.is_dynamic:
        return check_serial(sample, fit.problem.effects.unit or "random effects" in fit.features)
    test = serial_check(fit)
    if test is None:
        return Finding("not tested", measure="needs more periods")
    return judge_dynamic_serial(fit.problem, fit.estimate, test.statistic, test.correlation)


def _correlations_allowed(fit: Fit) -> tuple[bool, bool]:
    """Whether the intervals hold with errors that are correlated within a unit, and with common factors."""
    cov_type = fit.settings.cov_type
    dependence = fit.estimate.find(Dependence)
    if fit.options.get("factors") or cov_type == "driscoll-kraay":
        return True, True
    if fit.is_dynamic:
        return bool(fit.options.get("serial")), False
    if dependence is not None and dependence.clusters is not None:
        holds_units = any((codes == codes[:, :1]).all() for codes in dependence.clusters)
        holds_periods = any((codes == codes[:1]).all() for codes in dependence.clusters)
        return holds_units, holds_periods
    return "serial" in fit.features or cov_type not in _CLASSICAL, False


def _obstacle(fit: Fit, sample: ResidualSample) -> str | None:
    variances = fit.estimate.cov.diagonal()[: len(fit.problem.regressors) + len(fit.problem.engines)]
    if fit.estimate.failure is not None or not (variances > 0).all():
        return "the fit did not converge"
    if "regime lags" in fit.features:
        return Message("not for a rho by regime: see ", Call("diagnostics"))
    if fit.problem.size - len(fit.problem.names) < FEWEST_CHECKED_CELLS:
        return "too few observations"
    if not sample.residuals.any() or not sample.columns:
        return "there is nothing to check"
    return None


def _sample(fit: Fit) -> ResidualSample:
    given = fit.problem
    weights = fit.design.weights
    standardised = fit.standardised
    # Lags of y hold past errors, so their levels say nothing of a unit's variance that the errors did not put there.
    left_out = (INTERCEPT, "tau", "eta") if fit.is_dynamic else (INTERCEPT,)
    levels = [column for name, column in given.regressors.items() if name not in left_out]
    matrix, demeaned = _time_filter(fit)
    return ResidualSample(
        standardised.problem,
        fit.estimate.coefficients,
        levels if given.case_weights is None else [*levels, np.log(given.case_weights)],
        recovered=standardised.disturbances() if fit.estimate.find(Recovered) else None,
        links=given.lag or given.error or (None if weights is None else engine_of(weights)),
        over_time=None if matrix is None else lambda values: values @ matrix,
        variance_left=variance_left(given),
        demeaned=demeaned,
        instrumented=_is_instrumental(fit),
        seed=fit.settings.seed,
    )


def _is_instrumental(fit: Fit) -> bool:
    if fit.method == "gm":
        return "lag" in fit.features or "instruments" in fit.features
    static_gmm = fit.method == "gmm" and not fit.is_dynamic
    return fit.method in ("2sls", "best2sls") or static_gmm or "instruments" in fit.features


def _time_filter(fit: Fit) -> tuple[Array | None, bool]:
    """What makes random effects and autoregressive errors white, and whether it leaves no unit means."""
    problem = fit.problem
    random = fit.estimate.find(UnitVariance)
    phi = fit.coefficients["phi"] if "phi" in problem.extra else 0.0
    periods = problem.outcome.shape[1]
    if random is None and not phi:
        return None, problem.effects.unit
    whole = prais_winsten(phi, periods)
    within, _, size = time_parts(phi, periods)
    if random is None:
        return (within, True) if problem.effects.unit else (whole, False)
    if problem.error is not None and fit.options["random_effects"] != "kkp":
        # These effects have a spatial pattern of their own, which the filter of the errors does not remove.
        return within, True
    between_variance = 1 + size * max(random.value, 0) / fit.estimate.sigma2
    return within + (whole - within) / np.sqrt(between_variance), False


def _setting(name: str, value: str) -> Setting:
    """The remedies of the checks are spelt with double quotes."""
    return Setting(name, value, spelt=f'{name}="{value}"')


def _call(name: str, *values: str, **keywords: str | bool) -> Message:
    spelt = Call(name, *values, spelt=None, **keywords).text.replace("'", '"')
    return Message(Call(name, *values, spelt=spelt, **keywords))


def _remedy(fit: Fit, assumption: str) -> str:
    """The call, and what else of the model must change for it to be accepted."""
    features = set(fit.features)
    if assumption in (IDENTIFIED, ENOUGH):
        return _call("conf_int", method="profile")
    if assumption == SERIAL and fit.settings.cov_type == "cluster" and not fit.is_dynamic:
        return "the unit as one of the clusters"
    by_period = "period effects" in features or bool(fit.model_options.get("period_effects"))
    effects = Message("with ", _setting("effects", "twoway" if by_period else "unit"))
    needs_lag_model = fit.is_dynamic and assumption != VARIANCES
    if "instruments" in features and fit.design.layout.periods is not None:
        return _remedy_with_instruments(fit, assumption, effects)
    takes_no_error = assumption == FACTORS or needs_lag_model
    changes = {
        effects: fit.model == "SpatialPanel" and "unit effects" not in features,
        "with fixed, exogenous weights": bool({"changing weights", "endogenous weights"} & features),
        "on the weights family.at(decay)": "decay" in features,
        Message("without ", Omission("serial", True)): "serial" in features,
        Message("without ", Omission("error", True)): takes_no_error and "error" in features,
        Message("with ", Setting("lag", True)): needs_lag_model and "lag" not in features,
        Message("with ", _setting("error_process", "ar")): "moving average" in features,
    }
    call = _setting("factors", "auto") if assumption == FACTORS else _robust_call(fit, assumption)
    remedy = joined(" ", [call, joined(" and ", (change for change, needed in changes.items() if needed))])
    if assumption == FACTORS and not by_period:
        # Period effects remove a factor that moves all units alike.
        return Message(_setting("effects", "twoway"), " or ", remedy)
    if assumption == SERIAL and "random effects" in features:
        return Message(remedy, ", or ", Setting("serial", True))
    return remedy


def _remedy_with_instruments(fit: Fit, assumption: str, fixed_effects: str) -> str:
    """In a panel, where neither the robust score nor a model of the factors takes instruments."""
    spatial = "error" in fit.features
    if assumption == FACTORS and "period effects" not in fit.features:
        return Message(_setting("effects", "twoway"))
    if assumption == SERIAL and fit.is_dynamic:
        return "more lags of the regressors, or a static panel"
    cov_type = "hac" if spatial else "cluster"
    remedy = _call("fit", "2sls", cov_type="driscoll-kraay" if assumption == FACTORS else cov_type)
    if "random effects" in fit.features:
        remedy += " " + fixed_effects
    if spatial:
        remedy += Message(", without ", Omission("error", True))
    if assumption == FACTORS:
        remedy += ", on instruments free of the factors"
    return remedy


def _robust_call(fit: Fit, assumption: str) -> str:
    if "unobserved" in fit.features:
        dropping = Message(_call("fit", "robust"), " with ", _setting("missing", "drop"))
        return Message(Setting("case_weights"), ", or ", dropping) if assumption == VARIANCES else dropping
    if fit.model == "OLS" and fit.method != "gmm":
        return _call("fit", cov_type="robust")
    if _is_instrumental(fit) and fit.method != "gm":
        return _call("fit", fit.method, cov_type="cluster" if fit.model == "SpatialPanel" else "robust")
    if not fit.is_dynamic:
        return _call("fit", "robust")
    if assumption == SERIAL:
        return _call("fit", "gmm", serial=True)
    if fit.options.get("serial"):
        return _call("fit", "gmm", serial=True, cov_type="robust")
    return _call("fit", "gmm" if fit.method == "gmm" else "adjusted", cov_type="robust")


def failures_by_remedy(assumptions: list[Assumption]) -> dict[str, list[Assumption]]:
    by_remedy: dict[str, list[Assumption]] = {}
    for assumption in assumptions:
        if assumption.verdict == "fails":
            by_remedy.setdefault(assumption.remedy, []).append(assumption)
    return by_remedy


def warnings_of(assumptions: list[Assumption]) -> list[str]:
    """One sentence for each remedy that is needed."""
    return [
        Message(
            f"The checks found {' and '.join(_FAILURES[assumption.name] for assumption in failed)}, so "
            f"{' and '.join(failed[-1].harms)}: use ",
            remedy,
            ".",
        )
        for remedy, failed in failures_by_remedy(assumptions).items()
    ]


def checks_table(assumptions: list[Assumption], phrase: Callable[[str], str] = str) -> pd.DataFrame:
    rows = {
        name: {
            "assumption": assumption.name,
            "statistic": float(finding.statistic),
            "pvalue": float(finding.pvalue),
            "effect": float(finding.effect),
            "measure": finding.measure,
            "verdict": finding.verdict,
            "remedy": phrase(assumption.remedy) if finding.verdict in ("fails", "minor") else "",
        }
        for assumption in assumptions
        for name, finding in assumption.findings.items()
    }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="check"))


def has_profile(fit: Fit) -> bool:
    """Whether the estimates are the peak of the likelihood in ρ and λ alone."""
    return bool(fit.problem.engines) and fit.record.load() is fit_qml


def profile_intervals(fit: Fit, critical: float) -> dict[str, tuple[float, float]]:
    if not has_profile(fit):
        hint = Message(" For the decay, use ", Call("decay_interval"), ".") if fit.family is not None else ""
        raise EstimationError(
            "Profile intervals are for rho and lam in SAR, SEM, SARAR and fixed-effects panels, fitted by 'qml'. Use ",
            Setting("method", "wald"),
            " here.",
            hint,
        )
    if fit.estimate.failure is not None:
        raise EstimationError("This fit has no profile intervals, because it did not converge: ", fit.estimate.failure)
    try:
        with serial_blas():
            return SpatialProfile(fit.standardised.problem, fit.estimate).intervals(critical)
    finally:
        fit.release_engines()
