"""Arrow tables, which Parquet files and polars give, as pandas tables with the same meaning."""

import pandas as pd
import pyarrow as pa

from nemo_jax._table.cells.scales import usual_ranks


def from_arrow(table: pa.Table) -> pd.DataFrame:
    for k, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):  # Older pyarrow refuses polars' unsigned codes.
            signed = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(k, field.name, table[k].cast(signed))
    frame = table.to_pandas(types_mapper=_list_type)
    # Only pandas and R declare the order of unordered categories. Others list them as they come.
    declared = {b"pandas", b"r"} & set(table.schema.metadata or ())
    for field, column in zip(table.schema, table.columns, strict=True):
        if (frame.columns == field.name).sum() != 1:
            continue
        if pa.types.is_integer(field.type) and frame[field.name].dtype.kind == "f":
            # Integers with gaps have become floats, which round long ids.
            whole = pd.UInt64Dtype() if field.type == pa.uint64() else pd.Int64Dtype()
            frame[field.name] = pd.array(column.to_pandas(types_mapper={field.type: whole}.get))
        elif pa.types.is_dictionary(field.type) and not field.type.ordered and not declared:
            used = frame[field.name].cat.remove_unused_categories()
            labels = used.cat.categories.tolist()
            order = sorted(zip(usual_ranks(labels), labels, strict=True))
            frame[field.name] = used.cat.reorder_categories([label for _, label in order])
    return frame


def _list_type(kind: pa.DataType) -> pd.ArrowDtype | None:
    """Lists stay in Arrow, where their dates keep a time zone."""
    return pd.ArrowDtype(kind) if pa.types.is_list(kind) or pa.types.is_large_list(kind) else None
