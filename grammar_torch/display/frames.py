"""Results as pandas data frames. pandas is optional, so only this module imports it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame
else:
    DataFrame = Any  # So that signatures can be read without pandas.


def data_frame(rows: Iterable[Any], columns: Sequence[str] | None = None) -> DataFrame:
    """Return a frame of `rows`, which are dicts, or sequences in the order of `columns`."""
    try:
        import pandas
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "to_frame() needs pandas, which is optional. Install it with: pip install pandas",
            name="pandas",
        ) from error
    return pandas.DataFrame(list(rows), columns=columns and list(columns))
