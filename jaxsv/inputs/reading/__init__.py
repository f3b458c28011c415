"""Read prices or returns from users' files, and refuse anything that is ambiguous.

`reader` runs these steps:

1. `sources` fetches and unpacks the bytes.
2. `delimited`, `sheets` or `parquet` turns them into a `Table`.
3. `selection` chooses the columns of dates and values, from a sample of the rows.
4. `loading` parses those columns in full, with `jaxsv.inputs.parsing`, and sorts the rows.
5. `returns` decides whether the values are prices, and if so converts them to returns.
"""

from jaxsv.inputs.reading.reader import read_returns
from jaxsv.inputs.reading.returns import percent_log_returns

__all__ = ["percent_log_returns", "read_returns"]
