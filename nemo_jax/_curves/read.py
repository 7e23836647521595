"""A model's table, as each outcome's records."""

import json
import zlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nemo_jax._curves import period
from nemo_jax._curves.setup import Gather, alone
from nemo_jax._errors import DataError
from nemo_jax._spec import Prior, Spec
from nemo_jax._table import Records, Schema, announce_doubts, check_outcomes, in_common, to_records


def read(spec: Spec, data: Any, gather: Gather = alone) -> tuple[Records, ...]:
    """The records of each outcome. They have the same rows, and the notes on the whole table."""
    check_outcomes(len(spec._outcomes))
    data = in_common(data, spec._schema)
    schemas = (replace(x._schema, endpoint=spec._schema.endpoint) for x in spec._outcomes)
    outcomes = [_read_outcome(spec.prior, schema, data, gather) for schema in schemas]
    notes = tuple(dict.fromkeys(note for records in outcomes for note in records.notes))
    announce_doubts(notes, stacklevel=5)
    return tuple(replace(records, notes=notes) for records in outcomes)


def _read_outcome(prior: Prior, schema: Schema, data: Any, gather: Gather) -> Records:
    records = period.checked(prior, to_records(data, schema))
    digest = np.array([zlib.crc32(json.dumps(asdict(records.coding), default=str).encode())])
    if np.ptp(gather(digest)):
        raise DataError(
            "The processes' tables have different categories. Give each one every category."
        )
    censored = records.censored is not None
    if np.any(gather(np.array([censored], int))) and not censored:
        records = replace(records, censored=np.zeros(records.time.size, np.int8))  # one program
    return records
