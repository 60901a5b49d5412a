"""A fit's tables: the observed against the predicted, for each collection, trap and date."""

import datetime
from typing import Any

import numpy as np

from wolbfem.results.stored import Tables
from wolbfem.scenario.calendar import date_of
from wolbfem.support.arrays import Array, Indices
from wolbfem.wolbachia.traps.noise import Predictions
from wolbfem.wolbachia.traps.observations import Observations
from wolbfem.wolbachia.traps.scores import bands


def tables_of(
    everything: Observations,
    fitted_count: int,
    predictions: Predictions,
    period_of_row: Indices,
    start: datetime.date | None,
) -> Tables:
    rows, traps = np.arange(len(everything.times)), everything.trap_of_row

    def when(members: Indices) -> dict[str, Any]:
        time = float(np.median(everything.times[members]))
        return {"time": time, "date": date_of(start, time).isoformat()} if start else {"time": time}

    def where(trap: int, point: Array) -> dict[str, Any]:
        return {"trap": everything.trap_names[trap], **dict(zip("xyz", point.tolist(), strict=True))}

    def compared(members: Indices) -> dict[str, Any]:
        """Pool some rows. `miss` is the model's own, in standard deviations of the counts' noise."""
        tested, counts = everything.tested[members], predictions.counts[:, members].sum(axis=1)
        total, infected = int(tested.sum()), int(everything.infected[members].sum())
        model, expected = (float(tested @ shares[members]) for shares in (predictions.model, predictions.expected))
        low, high = bands(counts)
        return {
            "part": "fit" if members[0] < fitted_count else "forecast",
            "tested": total,
            "infected": infected,
            "observed": infected / total,
            "model": model / total,
            "predicted": expected / total,
            "low": float(low / total),
            "high": float(high / total),
            "miss": (infected - model) / float(np.sqrt(counts.var() + 1)),
        }

    points, numbers = everything.points, everything.rows.tolist()
    by_trap = _groups(traps + len(everything.trap_names) * (rows >= fitted_count))
    return {
        "collections": [
            {"row": numbers[row], **when(rows[[row]]), **where(traps[row], points[row]), **compared(rows[[row]])}
            for row in rows
        ],
        "by_trap": [where(traps[g[0]], everything.trap_points[traps[g[0]]]) | compared(g) for g in by_trap],
        "by_date": [when(members) | compared(members) for members in _groups(period_of_row)],
    }


def add_degrees(rows: list[dict[str, Any]], crs: Any) -> None:
    """Add the longitude and latitude to rows whose x and y are in a town's own projection."""
    import pyproj

    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    for row in rows:
        row["longitude"], row["latitude"] = to_degrees.transform(row["x"], row["y"])


def _groups(labels: Indices) -> list[Indices]:
    """Give the rows that have each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
