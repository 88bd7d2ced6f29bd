"""From what a model has and what ``fit`` was given to one record; and the records in words, for ``--help``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from .._errors import OptionError, check_choice, listing, plain
from .._messages import Keyword, Message, Setting, joined
from .catalogue import METHODS, methods_of
from .record import DEPENDENT_ERRORS, FEATURES, Method

# The records in words, for ``--help``.


def distinct(values: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(values))


def cov_type_help(records: Sequence[Method] = METHODS) -> str:
    return _values_help(lambda record: record.cov_types, records)


def option_help(name: str, records: Sequence[Method] = METHODS) -> str:
    """The choices of an option, with the default marked, and the methods that take each."""

    def choices(record: Method) -> list[str]:
        option = record.option(name)
        return [] if option is None else [each + " (default)" * (each == option.default) for each in option.choices]

    return _values_help(choices, records)


def _values_help(values_of: Callable[[Method], Iterable[str]], records: Sequence[Method]) -> str:
    """Values that the same methods take are listed together."""
    everyone, groups = distinct(each.name for each in records), dict[str, list[str]]()
    for value in distinct(value for each in records for value in values_of(each)):
        takers = distinct(each.name for each in records if value in values_of(each))
        others = [name for name in everyone if name not in takers]
        if not others:
            who = "any method"
        else:
            who = f"all but {', '.join(others)}" if len(others) < len(takers) / 2 else ", ".join(takers)
        groups.setdefault(who, []).append(value)
    return "; ".join(f"{', '.join(values)} for {who}" for who, values in groups.items()) + "."


# From what a model has and what ``fit`` was given to one record, or to an error that names the nearest.


def choose(model: str, features: Collection[str], name: str | None = None, cov_type: str | None = None) -> Method:
    """The first record of ``model`` that suits the ``features``, and has the ``name`` and ``cov_type`` if given."""
    records = methods_of(model)
    if name is not None:
        check_choice("method", name, distinct(each.name for each in records))
    if cov_type is not None:
        check_choice("cov_type", cov_type, distinct(kind for each in records for kind in each.cov_types))
    named = [each for each in records if name in (None, each.name)]
    valid = [each for each in records if each.suits(features) and cov_type in (None, *each.cov_types)]
    for each in named:
        if each in valid:
            return each

    def distance(record: Method) -> tuple[bool, int, bool]:
        # Without its instruments a fit is biased, so they are the last thing to give up.
        changes = record.unsupported(features) + record.lacking(features)
        return "instruments" in changes, len(changes), cov_type not in (None, *record.cov_types)

    nearest = min(named, key=distance)
    conflict = _conflict(nearest, features, cov_type, named)
    if valid:
        raise OptionError(conflict, " Use ", _either(valid), ".")
    robust = [each for each in records if each.suits(features) and "robust" in each.cov_types]
    if cov_type in DEPENDENT_ERRORS and robust:
        # The nearest record would drop the cov_type, and with it all that the user wanted to allow for.
        raise OptionError(
            conflict,
            " The nearest that fits this model is ",
            _either(robust),
            " with ",
            Setting("cov_type", "robust"),
            ".",
        )
    closest = min(records, key=distance)
    changes = joined(" and ", _changes(closest, features, cov_type))
    remedy = Message("The nearest is ", Setting("method", closest.name), " ", changes, ".")
    raise OptionError(conflict, f" No method of {model} fits this combination. ", remedy)


def own_options(record: Method, model: str, features: Collection[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each option of ``record``. An option in ``given`` that it does not take is refused."""
    for name, value in given.items():
        if value is None:
            continue
        others = [each for each in methods_of(model) if each.suits(features) and _takes(each, name, value)]
        remedy = Message(" It goes with ", _either(others), ".") if others else ""
        if (option := record.option(name)) is None:
            known = [found for each in METHODS if (found := each.option(name))]
            if not any(each.harmless or (not each.choices and each.default == value) for each in known):
                raise OptionError(
                    Keyword(name, plain(value)),
                    " does not apply to ",
                    Keyword("method", record.name),
                    ".",
                    remedy or " Leave it out.",
                )
        elif not _takes(record, name, value):
            raise OptionError(
                Keyword(name, plain(value)),
                " is not available with ",
                Keyword("method", record.name),
                f" on this model. Choose from {listing(option.choices, 12)}.",
                remedy,
            )
    return {each.name: each.default if given.get(each.name) is None else given[each.name] for each in record.options}


def _takes(record: Method, name: str, value: Any) -> bool:
    option = record.option(name)
    return option is not None and (not option.choices or (isinstance(value, str) and value in option.choices))


def _either(records: list[Method]) -> str:
    first, *others = distinct(record.name for record in records)
    return joined(" or ", [Setting("method", first), *(Setting("method", name, spelt=repr(name)) for name in others)])


def _words(features: list[str], joint: str) -> str:
    return joint.join(FEATURES[each] for each in features)


def _conflict(record: Method, features: Collection[str], cov_type: str | None, others: list[Method]) -> str:
    clauses = []
    if unsupported := record.unsupported(features):
        # Where the method takes these in other company, it is the combination that it lacks.
        takers = [each for each in others if each.name == record.name and not each.unsupported(unsupported)]
        company = min((each.unsupported(features) for each in takers), key=len, default=[])
        clauses.append(
            f"does not take {_words(unsupported, ' or ')}" + f" with {_words(company, ' and ')}" * bool(company)
        )
    if lacking := record.lacking(features):
        clauses.append(f"needs {_words(lacking, ' and ')}")
    if cov_type not in (None, *record.cov_types):
        clauses.append(
            Message("has no ", Keyword("cov_type", cov_type), f" here, only {listing(record.cov_types, 12)}")
        )
    return Message(Keyword("method", record.name), " ", joined(", and ", clauses), ".")


def _changes(record: Method, features: Collection[str], cov_type: str | None) -> list[str]:
    """What it takes to make ``record`` valid."""
    changes = [f"without {FEATURES[each]}" for each in record.unsupported(features)]
    changes += [f"with {FEATURES[each]}" for each in record.lacking(features)]
    if cov_type not in (None, *record.cov_types):
        changes.append(Message("with ", Setting("cov_type", record.cov_types[0])))
    return changes
