"""Rows that a pipeline marks, by a flag or by leaving a correction blank. They may be noisier than their errors say."""

import re

import numpy as np

from jaxrv.errors import unknown_name
from jaxrv.model.terms.base import Rows

_FLAG = re.compile(r"(?i)flag|qual|qc|warn|status")


def of_column(rows: Rows, name: str) -> np.ndarray:
    """Say which rows one column marks."""
    if name not in (columns := rows.indicators or {}):
        raise unknown_name("column under flagged", name, columns)
    return np.nan_to_num(columns[name]) != 0 if _FLAG.search(name) else np.isnan(columns[name])
