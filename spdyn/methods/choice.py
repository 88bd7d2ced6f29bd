"""From what a model has and what ``fit`` was given to one record, or to an error that names the nearest."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

from .._errors import OptionError, check_choice, listing, plain
from .._messages import Keyword, Message, Setting, joined
from .catalogue import METHODS, methods_of
from .record import DEPENDENT_ERRORS, FEATURES, Method


def distinct(values: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(values))


def choose(model: str, features: Collection[str], name: str | None = None, cov_type: str | None = None) -> Method:
    """The first record of ``model`` that suits the ``features``, and has the ``name`` and ``cov_type`` if given."""
    records = methods_of(model)
    if name is not None:
        check_choice("method", name, distinct(record.name for record in records))
    if cov_type is not None:
        check_choice("cov_type", cov_type, distinct(kind for record in records for kind in record.cov_types))
    named = [record for record in records if name in (None, record.name)]
    valid = [record for record in records if record.suits(features) and _offers(record, cov_type)]
    for record in named:
        if record in valid:
            return record

    distance = partial(_distance, features=features, cov_type=cov_type)
    conflict = _conflict(min(named, key=distance), features, cov_type, named)
    if valid:
        raise OptionError(conflict, " Use ", _either(valid), ".")
    robust = [record for record in records if record.suits(features) and "robust" in record.cov_types]
    if cov_type in DEPENDENT_ERRORS and robust:
        # The nearest record would drop the cov_type, and with it all that the user wanted to allow for.
        remedy = Message(_either(robust), " with ", Setting("cov_type", "robust"))
        raise OptionError(conflict, " The nearest that fits this model is ", remedy, ".")
    nearest = min(records, key=distance)
    remedy = Message(Setting("method", nearest.name), " ", joined(" and ", _changes(nearest, features, cov_type)))
    raise OptionError(conflict, f" No method of {model} fits this combination. The nearest is ", remedy, ".")


def own_options(record: Method, model: str, features: Collection[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each option of ``record``. An option in ``given`` that it does not take is refused."""
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if _takes(record, name, value):
            continue
        option = record.option(name)
        if option is None and _changes_nothing(name, value):
            continue
        takers = [other for other in methods_of(model) if other.suits(features) and _takes(other, name, value)]
        remedy = Message(" It goes with ", _either(takers), ".") if takers else ""
        refused = Keyword(name, plain(value))
        method = Keyword("method", record.name)
        if option is None:
            raise OptionError(refused, " does not apply to ", method, ".", remedy or " Leave it out.")
        choices = listing(option.choices, 12)
        raise OptionError(refused, " is not available with ", method, f" on this model. Choose from {choices}.", remedy)
    return {option.name: given.get(option.name, option.default) for option in record.options}


def _offers(record: Method, cov_type: str | None) -> bool:
    return cov_type is None or cov_type in record.cov_types


def _takes(record: Method, name: str, value: Any) -> bool:
    option = record.option(name)
    if option is None:
        return False
    return not option.choices or (isinstance(value, str) and value in option.choices)


def _changes_nothing(name: str, value: Any) -> bool:
    """Whether a method without this option lets the value pass."""
    options = filter(None, (record.option(name) for record in METHODS))
    return any(option.harmless or (not option.choices and option.default == value) for option in options)


def _distance(record: Method, features: Collection[str], cov_type: str | None) -> tuple[bool, int, bool]:
    # Without its instruments a fit is biased, so they are the last thing to give up.
    changes = record.unsupported(features) + record.lacking(features)
    return "instruments" in changes, len(changes), not _offers(record, cov_type)


def _either(records: list[Method]) -> str:
    first, *others = distinct(record.name for record in records)
    return joined(" or ", [Setting("method", first), *(Setting("method", name, spelt=repr(name)) for name in others)])


def _words(features: list[str], joint: str) -> str:
    return joint.join(FEATURES[feature] for feature in features)


def _conflict(record: Method, features: Collection[str], cov_type: str | None, others: list[Method]) -> str:
    clauses: list[str] = []
    if unsupported := record.unsupported(features):
        # Where the method takes these in other company, it is the combination that it lacks.
        takers = [other for other in others if other.name == record.name and not other.unsupported(unsupported)]
        company = min((taker.unsupported(features) for taker in takers), key=len, default=[])
        beside = f" with {_words(company, ' and ')}" if company else ""
        clauses.append(f"does not take {_words(unsupported, ' or ')}{beside}")
    if lacking := record.lacking(features):
        clauses.append(f"needs {_words(lacking, ' and ')}")
    if not _offers(record, cov_type):
        offered = listing(record.cov_types, 12)
        clauses.append(Message("has no ", Keyword("cov_type", cov_type), f" here, only {offered}"))
    return Message(Keyword("method", record.name), " ", joined(", and ", clauses), ".")


def _changes(record: Method, features: Collection[str], cov_type: str | None) -> list[str]:
    """What it takes to make ``record`` valid."""
    changes = [f"without {FEATURES[feature]}" for feature in record.unsupported(features)]
    changes += [f"with {FEATURES[feature]}" for feature in record.lacking(features)]
    if not _offers(record, cov_type):
        changes.append(Message("with ", Setting("cov_type", record.cov_types[0])))
    return changes
