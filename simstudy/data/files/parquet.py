"""Parquet files."""

import pandas as pd
import pyarrow as pa

from simstudy.data.files.decoding import decode_all
from simstudy.data.files.limits import require_bytes, require_expansion, require_shape
from simstudy.data.files.raw import Options, RawTable, remark, typed_table


def read_parquet(content: bytes, options: Options) -> RawTable:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    meta, schema = file.metadata, file.schema_arrow
    groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
    rows = max(meta.num_rows, sum(group.num_rows for group in groups))
    require_shape(rows, meta.num_columns)
    require_expansion(sum(group.total_byte_size for group in groups), len(content))
    require_bytes(rows * sum(column.length for column in file.schema))
    names = [x.name for x in schema if not x.type.num_fields and not x.name.startswith("__index_")]
    nested = [x.name for x in schema if x.type.num_fields]
    remark(options, "left out {}, with more than one value a row.", nested)
    # Text stays encoded until its full size is known.
    file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)
    table = file.read(names, use_threads=False)
    columns = [
        _arrow_column(table[name].combine_chunks(), schema.field(name).type, options)
        for name in names
    ]
    return typed_table(names, columns)


def _arrow_column(cells: pa.Array, kind: pa.DataType, options: Options) -> pa.Array | pd.Series:
    if pa.types.is_dictionary(kind):
        return cells.to_pandas()
    if pa.types.is_dictionary(cells.type):
        if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
            # Some writers store text as plain bytes, in any encoding.
            texts = pa.array(decode_all(cells.dictionary.to_pylist(), options), pa.large_string())
            return pa.DictionaryArray.from_arrays(cells.indices, texts)
        return cells
    if pa.types.is_decimal(kind) or pa.types.is_float32(kind):
        # Through text, a single-precision 249.56 does not become 249.55999755859375.
        cells = cells.cast(pa.string()).cast(pa.float64())
    if pa.types.is_integer(kind) and cells.null_count:
        nullable = pd.UInt64Dtype() if pa.types.is_uint64(kind) else pd.Int64Dtype()
        return cells.to_pandas(types_mapper={kind: nullable}.get)
    if pa.types.is_boolean(kind):
        return cells.to_pandas().astype("boolean")
    return cells.to_pandas(date_as_object=False)
