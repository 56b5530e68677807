"""Random tables with the answer that their clean numbers give, and every way to store them."""

import warnings
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

import distcomp as dc
from distcomp.data import stored

ROWS, ASSETS = 120, ["Oak", "Elm", "Ash"]
DAYS = pd.bdate_range("2023-10-16", periods=ROWS)
DATES = {
    "timestamps": lambda days: days,
    "zoned": lambda days: days.tz_localize("UTC"),
    "days": lambda days: days.date,
    "iso": lambda days: days.strftime("%Y-%m-%d"),
    "day first": lambda days: days.strftime("%d/%m/%Y"),
    "digits": lambda days: days.strftime("%Y%m%d").astype(int),
}


def as_if_large():
    """Tables are judged by their first rows and left in their shards."""
    return patch.multiple(stored, SAMPLE_CELLS=0, LEAST_SAMPLE_ROWS=40)


@dataclass
class Draw:
    frame: pd.DataFrame
    # A column to partition by.
    key: str
    # The weights by name, or a part of the refusal.
    expected: Any
    target: str | None = None
    reading: dict = field(default_factory=dict)
    model: dict = field(default_factory=dict)

    def solved(self, given):
        """`given` is a path or a table."""
        if isinstance(given, str):
            given = dc.data.from_files(given, self.target, **self.reading)
        elif self.reading:
            given = dc.data.from_table(given, self.target, **self.reading)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*left out, as dates, row labels or volumes")
            if self.target is None:
                return dc.solve(dc.models.portfolio(given, **self.model)).weights
            y = None if isinstance(given, dc.data.Source) else self.target
            return dc.solve(dc.models.risk_averse(given, y, **self.model)).weights

    def check(self, given):
        if isinstance(self.expected, str):
            with pytest.raises(dc.InputError, match=self.expected):
                self.solved(given)
        else:
            assert self.solved(given) == pytest.approx(self.expected, abs=1e-7)

    def command(self, path):
        flags = [
            f"--{name.replace('_', '-')}" + f"={value}" * (value is not True)
            for name, value in (self.reading | self.model).items()
        ]
        start = ["portfolio", path] if self.target is None else ["fit", path, "--target=y"]
        return [*start, *flags]


def drawn(seed):
    rng = np.random.default_rng(seed)
    draw = _labelled(rng) if seed % 3 == 2 else _returns(rng)
    order = [np.arange, lambda n: np.arange(n)[::-1], rng.permutation][rng.integers(3)]
    draw.frame = draw.frame.iloc[order(len(draw.frame))].reset_index(drop=True)
    if rng.random() < 0.3:
        draw.frame["__index_level_0__"] = rng.permutation(len(draw.frame))
    return draw


def _some(rng, columns):
    return {name: column for name, column in columns.items() if rng.random() < 0.4}


def _returns(rng):
    returns = rng.normal(0.001, [0.01, 0.02, 0.015], (ROWS, 3))
    fault = rng.choice(["gap", "code", "prices", "no dates", ""], p=[0.15, 0.1, 0.05, 0.05, 0.65])
    reading = {"prices": True} if rng.random() < 0.3 and fault in ("gap", "") else {}
    values = 100 * np.cumprod(1 + returns, axis=0) if reading or fault == "prices" else returns
    values, kept = values.copy(), np.arange(ROWS)
    if fault in ("gap", "code"):
        values[row := rng.integers(ROWS), 1] = np.nan if fault == "gap" else -99.99
        if rng.random() < 0.5:
            reading["missing"], kept, fault = "drop-rows", np.delete(kept, row), ""
    model = {"objective": "min-risk"} | ({"half_life": 15} if rng.random() < 0.7 else {})
    clean = values[kept][1:] / values[kept][:-1] - 1 if "prices" in reading else values[kept]
    expected = {"gap": "missing values", "code": "missing values", "prices": "look like prices"}
    if fault not in expected:
        ages = np.arange(len(clean))[::-1] / model.get("half_life", np.inf)
        problem = dc.models.portfolio(clean, objective="min-risk", sample_weight=0.5**ages)
        expected[fault] = dict(zip(ASSETS, dc.solve(problem).x, strict=True))
    frame = pd.DataFrame(values, columns=ASSETS)
    if fault == "no dates":
        model.pop("half_life", None)
        problem = dc.models.portfolio(values, objective="min-risk")
        weights = dict(zip(ASSETS, dc.solve(problem).x, strict=True))
        return Draw(frame.assign(year=DAYS.year * 0 + 2024), "year", weights, None, {}, model)
    frame.insert(0, "date", DATES[rng.choice(list(DATES))](DAYS))
    are_prices = "prices" in reading or fault == "prices"
    extras = {"year": DAYS.year} | ({} if are_prices else {"batch": rng.integers(3, size=ROWS)})
    frame = frame.assign(**(extras := {"month": DAYS.month} | _some(rng, extras)))
    keys = list(extras)
    if rng.random() < 0.35:
        frame, keys = frame.melt(["date", *extras], ASSETS, "ticker", "value"), [*keys, "ticker"]
    volume = rng.integers(10**5, 10**7, len(frame))
    # Beside one volume, several prices are refused as the fields of one quote.
    name = "Volume" if not are_prices or "ticker" in frame else "Volume Oak"
    more = {name: volume} | ({"Volume Elm": volume[::-1]} if name != "Volume" else {})
    frame = frame.assign(**more if rng.random() < 0.4 else {}, **_some(rng, {"currency": "USD"}))
    return Draw(frame, rng.choice(keys[-2:]), expected[fault], None, reading, model)


def _labelled(rng):
    x, promo = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    region = rng.choice(["north", "south east", "west"], ROWS, p=[0.6, 0.37, 0.03])
    y = np.where(x - promo + (region == "north") > rng.logistic(size=ROWS), "yes", "no")
    frame = pd.DataFrame({"x": x, "region": region, "promo": promo, "y": y})
    clean = pd.get_dummies(frame.drop(columns="y"), prefix_sep="=", dtype=float)
    draw = Draw(frame, rng.choice(["promo", "region", "y"]), None, "y", {}, {"l2": 0.01})
    kept = np.arange(ROWS)
    for name in ("region", "y"):
        frame[name] = frame[name].mask(rng.random(ROWS) < 0.1, frame[name] + " ")
    if rng.random() < 0.4:
        name, row = rng.choice(["x", "region", "y"]), rng.integers(ROWS)
        frame.loc[row, name] = np.nan if name == "x" else rng.choice([None, "", " "])
        draw.expected = "missing values"
        if rng.random() < 0.5:
            draw.reading, draw.expected, kept = {"missing": "drop-rows"}, None, np.delete(kept, row)
    if draw.expected is None:
        clean = clean.iloc[kept].loc[:, lambda rows: rows.any()]
        solved = dc.solve(dc.models.risk_averse(clean.to_numpy(), y[kept] == "yes", l2=0.01))
        draw.expected = dict(zip([*clean, "intercept"], solved.x, strict=True))
    if rng.random() < 0.5:
        frame["when"] = DATES[rng.choice(list(DATES))](DAYS)
    return draw


def blocks_of(draw, rng):
    """Uneven, and out of order."""
    table = pa.Table.from_pandas(draw.frame, preserve_index=False).replace_schema_metadata()
    edges = [0, *np.sort(rng.choice(range(1, len(table)), 3, replace=False)), len(table)]
    return [table.slice(edges[k], edges[k + 1] - edges[k]) for k in rng.permutation(4)]


def paths_of(draw, rng, folder):
    import deltalake

    blocks = blocks_of(draw, rng)
    draw.frame.to_parquet(folder / "one.parquet")
    (folder / "folder").mkdir()
    for name, block in zip(("jan", "feb", "mar", "apr"), blocks, strict=True):
        parquet.write_table(block, folder / "folder" / f"{name}.parquet")
    whole = pa.concat_tables(blocks)
    parquet.write_to_dataset(whole, folder / "hive", partition_cols=[draw.key])
    by = {"partition_by": draw.key} if rng.random() < 0.5 else {}
    for block in (pa.concat_tables(blocks[:2]), pa.concat_tables(blocks[2:])):
        deltalake.write_deltalake(folder / "delta", block, mode="append", **by)
    return [str(folder / name) for name in ("one.parquet", "folder", "hive", "delta")]


def tables_of(draw, rng, folder):
    import polars

    whole, dates = pa.concat_tables(blocks_of(draw, rng)), {"date", "when"} & set(draw.frame)
    indexed = draw.frame.set_index(list(dates)) if dates else draw.frame
    frame = indexed if rng.random() < 0.5 else draw.frame
    return [frame, polars.from_arrow(whole), whole, dataset.dataset(folder / "folder")]
