"""The names in a file come from a table, and not from the classes."""

import dataclasses

import pytest

from spdyn.estimators.core.problem import extra_kinds
from spdyn.storage.records import STORED_CLASSES, StoredClass


@dataclasses.dataclass
class Example:
    size: int
    label: str = ""


@pytest.mark.parametrize("stored", STORED_CLASSES, ids=lambda stored: stored.tag)
def test_the_table_has_every_field(stored):
    assert sorted(stored.fields.values()) == sorted(
        field.name for field in dataclasses.fields(stored.kind) if field.init
    )


def test_the_table_has_every_extra_under_its_own_tag():
    listed = {stored.tag: stored.kind for stored in STORED_CLASSES if stored.tag.startswith("extra:")}
    assert listed == {f"extra:{tag}": kind for tag, kind in extra_kinds().items()}
    assert len({stored.tag for stored in STORED_CLASSES}) == len(STORED_CLASSES)


@pytest.mark.parametrize("names", ["size", "count label"], ids=["added", "renamed"])
def test_a_field_that_the_table_does_not_know_is_not_saved(names):
    with pytest.raises(TypeError, match="STORED_CLASSES"):
        StoredClass("example", Example, names).codec()


def test_a_renamed_field_keeps_its_stored_name():
    codec = StoredClass("example", Example, "label", renamed={"count": "size"}).codec()
    assert codec.parts(Example(3, "a")) == {"count": 3, "label": "a"}
    assert codec.whole(count=3) == Example(3)
