"""A Parquet file as a DataFrame."""

import io

import pandas as pd

from seasonal_jax.data.cells.options import MAX_BYTES, MAX_CELLS
from seasonal_jax.data.tables.archives import too_large
from seasonal_jax.data.tables.table import check_size
from seasonal_jax.errors import InputError
from seasonal_jax.extras import require_extra

PARQUET = b"PAR1"

# As many cells as a table may have, of 8 bytes each, and as much text as a file may have.
_MAX_MEMORY = 8 * MAX_CELLS + MAX_BYTES


def from_parquet(content: bytes) -> pd.DataFrame:
    arrow, parquet = (require_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        check_size(about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        if sum(group.total_byte_size for group in groups) > _MAX_MEMORY:
            raise too_large("the file unpacks to")
        schema = about.schema.to_arrow_schema()
        flat = [field.name for field in schema if not arrow.types.is_nested(field.type)]
        # As dictionaries, texts that repeat take their memory once.
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=flat)
        batches, cells, size = [], 0, 0
        for batch in file.iter_batches(columns=flat, use_threads=False):
            check_size(cells := cells + batch.num_rows * batch.num_columns)
            if (size := size + batch.nbytes) > _MAX_MEMORY:
                raise too_large("the file unpacks to")
            batches.append(batch)
        return arrow.Table.from_batches(batches).to_pandas() if batches else pd.DataFrame()
    except InputError:
        raise
    except Exception as error:  # pyarrow reports damage with errors of every kind
        raise InputError(
            f"this Parquet file is damaged ({type(error).__name__}); download it again, or save "
            "the table as CSV"
        ) from error
