"""The combinations that the common checks run on, generated from the method records.

For each record, the cases cover every valid pair of settings: a feature that is on or off, a covariance, and a value
of an option. A new record or feature is therefore checked as soon as it is in the catalogue.
"""

import heapq
import itertools
import random
from dataclasses import dataclass
from functools import cache

from spdyn.methods.catalogue import METHODS
from spdyn.methods.record import Method

ANY_MODEL = ("durbin", "directed")
"""What every method takes, so that no record names it: lags of a regressor, and weights that are not mutual."""

IMPLIES = {
    "moving average": "error",
    "regime variances": "regimes",
    "regime lags": "regimes",
    "changing case weights": "case weights",
    "non-KKP effects": "random effects",
}
EXCLUDE_EACH_OTHER = [
    {"absent", "unobserved"},
    {"absent", "changing weights"},
    {"random effects", "unit effects"},
    {"random effects", "period effects"},
    {"regime variances", "absent"},
    {"regime variances", "unobserved"},
    {"regime variances", "absorb"},
    {"regime lags", "durbin"},
]
ALWAYS = {
    "OLS": set(),
    "SAR": {"lag"},
    "SEM": {"error"},
    "SARAR": {"lag", "error"},
    "MRSAR": {"lag"},
    "SpatialPanel": set(),
    "SDPD": {"unit effects"},
}
PANELS = ("SpatialPanel", "SDPD")
PANELS_ONLY = {"unit effects", "period effects", "changing weights", "changing case weights"}
TRUE_DECAY = 0.03
_RANDOM_CANDIDATES = 150


@dataclass(frozen=True)
class Case:
    model: str
    record: Method
    features: frozenset
    cov_type: str
    options: tuple = ()

    def has(self, *features):
        """Whether it has any of them."""
        return not self.features.isdisjoint(features)

    def option(self, name):
        return dict(self.options).get(name)

    @property
    def panel(self):
        return self.model in PANELS

    @property
    def decays(self):
        return self.model == "MRSAR" or self.has("decay")

    def __str__(self):
        features = sorted(self.features - ALWAYS[self.model])
        options = [f"{name}={value}" for name, value in self.options]
        return "-".join([self.model, self.record.name, self.cov_type, *features, *options]).replace(" ", "_")


def _can_be_built(model, features):
    """Whether a model of that class can have just these features."""
    if any(feature in features and implied not in features for feature, implied in IMPLIES.items()):
        return False
    if any(pair <= features for pair in EXCLUDE_EACH_OTHER):
        return False
    if model == "SpatialPanel":
        if not features & {"unit effects", "period effects", "random effects"}:
            return False
        # Without neighbours, an unobserved cell is an absent one.
        return "unobserved" not in features or bool(features & {"lag", "error", "durbin"})
    if model != "SDPD" and (features & PANELS_ONLY or (model != "OLS" and "absent" in features)):
        return False
    if model == "OLS" and features & {"absent", "unobserved"}:
        return ("unobserved" in features) == ("durbin" in features)
    return model == "SDPD" or features & {"lag", "error"} == ALWAYS[model]


def _is_valid(case):
    own = case.features - set(ANY_MODEL)
    rivals = (record for record in METHODS if case.model in record.models and record.name == case.record.name)
    chosen = next((record for record in rivals if record.suits(own) and case.cov_type in record.cov_types), None)
    if chosen is not case.record or not _can_be_built(case.model, case.features):
        return False
    if case.option("serial") and (case.option("moments") or case.cov_type in ("normal", "qml")):
        return False
    if case.option("moments") in ("best", "many") and case.cov_type in ("hac", "driscoll-kraay"):
        return False
    return not (case.option("approach") and case.has("random effects"))


def _values(option):
    """Those other than the default."""
    if option.choices:
        return [value for value in option.choices if value != option.default]
    return [not option.default] if isinstance(option.default, bool) else [TRUE_DECAY]


def _candidates(model, record):
    rng = random.Random(0)
    fixed = ALWAYS[model] | set(record.requires)
    free = sorted({*record.supports, *ANY_MODEL} - fixed)
    subsets = [set(some) for size in range(3) for some in itertools.combinations(free, size)]
    subsets += [{name for name in free if rng.random() < 0.4} for _ in range(_RANDOM_CANDIDATES)]
    # What a pair may need beside it to make a model.
    bases = (
        [set(), {"unit effects"}, {"period effects"}, {"unit effects", "lag"}] if model == "SpatialPanel" else [set()]
    )
    feature_sets = set()
    for subset, base in itertools.product(subsets, bases):
        features = fixed | subset | base
        features |= {IMPLIES[name] for name in features if name in IMPLIES}
        if _can_be_built(model, features):
            feature_sets.add(tuple(sorted(features)))
    choices = [[None, *((option.name, value) for value in _values(option))] for option in record.options]
    settings = [tuple(filter(None, chosen)) for chosen in itertools.product(*choices)]
    for features, cov_type, options in itertools.product(sorted(feature_sets), record.cov_types, settings):
        if _is_valid(case := Case(model, record, frozenset(features), cov_type, options)):
            yield case


def pairs_in(case):
    record = case.record
    settings = [(name, name in case.features) for name in sorted({*record.supports, *ANY_MODEL})]
    settings += [("cov_type", case.cov_type), *((option.name, case.option(option.name)) for option in record.options)]
    return set(itertools.combinations(settings, 2))


def _covering(candidates):
    """A few of the candidates that have all their pairs, by taking the one that adds the most, again and again."""
    pairs = [pairs_in(case) for case in candidates]
    # The plainest case comes first, since it is the one that users fit most.
    chosen = [min(range(len(candidates)), key=lambda at: len(candidates[at].features) + len(candidates[at].options))]
    covered = set(pairs[chosen[0]])
    queue = [(-len(own), at) for at, own in enumerate(pairs)]
    heapq.heapify(queue)
    while queue:
        _, at = heapq.heappop(queue)
        gain = len(pairs[at] - covered)
        if gain and queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, at))
        elif gain:
            chosen.append(at)
            covered |= pairs[at]
    return [candidates[at] for at in chosen]


@cache
def cases_by_record():
    """For each record and each of its models."""
    found = [list(_candidates(model, record)) for record in METHODS for model in record.models]
    return [_covering(candidates) for candidates in found if candidates]


def all_cases():
    return [case for cases in cases_by_record() for case in cases]


def plainest_cases():
    return [cases[0] for cases in cases_by_record()]
