"""Each input row beside the best fit."""

import csv
import io
from typing import NamedTuple

import numpy as np

from jaxrv.posterior import predict
from jaxrv.results.fitted import Fitted
from jaxrv.results.tables import as_csv_text


class RowFit(NamedTuple):
    """In m/s, over the data's own rows."""

    model: np.ndarray  # the orbits, the linear terms and the activity
    activity: np.ndarray  # the mean of the correlated noise, given the residuals
    residual: np.ndarray
    total_error: np.ndarray  # with the jitter


def row_fit(fitted: Fitted) -> RowFit:
    problem, best, data = fitted.problem, fitted.best, fitted.record.data
    rows = problem.rows_at(data.time - problem.epoch, data.instrument_index, indicators=data.indicators)
    activity = predict.activity(problem, best, rows)
    model = predict.mean(problem, best, rows) + activity
    return RowFit(
        model,
        activity,
        data.rv - model,
        np.hypot(data.error * problem.error_scale[rows.instrument], best.noise["jitter"][rows.instrument]),
    )


def as_csv(fitted: Fitted) -> str:
    data, stream = fitted.record.data, io.StringIO()
    aside = {each["row"]: each["reason"] for each in fitted.record.summary.get("set_aside", ())}
    columns = {"time": data.time, "instrument": data.instrument, "rv": data.rv, "error": data.error}
    columns |= {name: values.round(4) for name, values in row_fit(fitted)._asdict().items()}
    writer = csv.writer(stream)
    writer.writerow(["row", *columns, "set_aside", "reason"])
    for row, cells in enumerate(zip(*(values.tolist() for values in columns.values()), strict=True)):
        writer.writerow([row, *map(as_csv_text, cells), int(row in aside), as_csv_text(aside.get(row, ""))])
    return stream.getvalue()
