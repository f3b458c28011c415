"""Read users' files as they come. What cannot be read for certain is refused.

`reader` runs the steps. `sources` fetches the bytes; `delimited`, `sheets` or `parquet` makes a
`Table` of them; `selection` chooses columns from a sample of it; `loading` parses them in full,
with `dates` and `numbers`; `returns` turns prices into returns.
"""

from jaxsv.inputs.reading.reader import read_returns
from jaxsv.inputs.reading.returns import percent_log_returns

__all__ = ["percent_log_returns", "read_returns"]
