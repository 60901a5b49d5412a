import json
from dataclasses import dataclass, field

import numpy as np

from wolbfem.support.records import as_stored, inline
from wolbfem.wolbachia.fate import Fate


@dataclass
class Inner:
    size: float | None
    fate: Fate | None = None


@dataclass
class Outer:
    own: Inner = inline()
    others: dict = inline(default_factory=dict)
    rows: tuple = ()
    named: dict = field(default_factory=dict)


def test_a_field_is_stored_unless_it_has_its_default():
    assert as_stored(Outer(Inner(None))) == {"size": None}


def test_records_are_stored_inline_or_nested_as_plain_json():
    record = Outer(Inner(np.float32(1), Fate.HOLDS), {"even": Inner(2)}, (Inner(np.arange(2)),), {"a": Inner(3)})
    wanted = {"size": 1.0, "fate": "holds", "even_size": 2, "rows": [{"size": [0, 1]}], "named": {"a": {"size": 3}}}
    assert repr(as_stored(record)) == repr(wanted) == repr(json.loads(json.dumps(wanted)))
