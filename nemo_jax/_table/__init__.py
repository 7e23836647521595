"""The one reader, shared by the API and the command line: a user's table in, numbers out.

    files → layouts (a long table) → cells and roles (a parser for each column) → records, notes

Nothing here imports JAX.
"""

from nemo_jax._table.build import new_records, to_records
from nemo_jax._table.coding import Coding
from nemo_jax._table.layouts.matrix import from_matrix
from nemo_jax._table.notes.describe import describe
from nemo_jax._table.notes.remarks import announce_doubts
from nemo_jax._table.reader import in_common, read, read_numbered
from nemo_jax._table.records import Clusters, EndpointColumns, Endpoints, Records, Schema
from nemo_jax._table.roles.clusters import cluster_column
from nemo_jax._table.roles.origin import as_in_rows
from nemo_jax._table.roles.subjects import as_labels, id_columns, match_subjects
from nemo_jax._table.roles.visits import owner_labels, owners_of
from nemo_jax._table.size import check_outcomes
from nemo_jax._table.table import Options

__all__ = [
    "Clusters",
    "Coding",
    "EndpointColumns",
    "Endpoints",
    "Options",
    "Records",
    "Schema",
    "announce_doubts",
    "as_in_rows",
    "as_labels",
    "check_outcomes",
    "cluster_column",
    "describe",
    "from_matrix",
    "id_columns",
    "in_common",
    "match_subjects",
    "new_records",
    "owner_labels",
    "owners_of",
    "read",
    "read_numbered",
    "to_records",
]
