"""The memory that a solve's tables take, which max_bytes must allow before any of it is used."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from symbsde.errors import ToleranceError
from symbsde.interface.functions import Array
from symbsde.interface.table import TERMS, Table
from symbsde.solve.budget import default_bytes
from symbsde.solve.options import read_limit
from symbsde.solve.parameters import Variation

# A table's coefficients are held as pieces, packed, and among the packed parameters; and a level's average of
# the table, which is about as large, is held in those three forms too.
_COPIES_OF_A_TABLE = 6
# In packed parameters: a change's pieces and their packed form, and the parameters with both the table and
# its change. All that is held twice, since two schemes may race.
_COPIES_FOR_A_BUCKET = 8


def refuse_large_tables(values: Mapping[str, Any], max_bytes: Any) -> None:
    """`values` are the parameters by name, and `max_bytes` is as the user gave it."""
    limit = default_bytes() if max_bytes is None else read_limit(max_bytes, "max_bytes")
    sizes = {
        name: _COPIES_OF_A_TABLE * table.values.nbytes * TERMS[table.kind] ** table.values.ndim
        for name, table in values.items()
        if isinstance(table, Table)
    }
    if (total := sum(sizes.values())) > limit:
        raise ToleranceError(
            f"the tables need {math.ceil(total / 1e6):,} MB, past max_bytes = {limit:.3g}; raise max_bytes, "
            f"or give {max(sizes, key=sizes.__getitem__)!r} fewer knots"
        )


def bytes_of_changes(packed_parameters: Array, wanted: Iterable[Variation]) -> float:
    """Of what the fields of these sensitivities hold. A bucket's has a whole table for its change."""
    return float(_COPIES_FOR_A_BUCKET * packed_parameters.nbytes * sum(bool(one.bucket) for one in wanted))
