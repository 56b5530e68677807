"""`distcomp predict`."""

import argparse
import sys
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.cli import showing
from distcomp.cli.reading import add_reading_options, read_new_rows_from
from distcomp.cli.saved_model import Label, SavedModel
from distcomp.core.errors import InputError
from distcomp.data.files import is_pattern
from distcomp.data.source import ArraySource
from distcomp.engines.cluster import open_engine
from distcomp.io import Encoder, Labelled, terminal_safe, write_atomically
from distcomp.io.encoder import find_categories
from distcomp.objectives.scoring import score

EXAMPLES = """\
examples:
  distcomp predict model.json applicants.csv
  distcomp predict model.json held_out.xlsx --missing drop-rows --output predictions.csv"""


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("predict", help="apply a saved model to new rows", epilog=EXAMPLES)
    parser.add_argument("model", metavar="MODEL", help="saved by distcomp fit --output")
    parser.add_argument("file", metavar="FILE", help="rows with the model's columns; - for stdin")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of CSV")
    add("--output", metavar="FILE", help="write the CSV there, or JSON if FILE is *.json")
    add_reading_options(parser, returns=False, new_rows=True)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    showing.check_outputs(args)
    model = SavedModel.load(args.model)
    if is_pattern(args.file):
        raise InputError(f"predict reads one local file at a time, and {args.file} is not one")
    if model.status != "converged":
        _tell(f"warning: the fit of this model ended as {model.status}, not converged")
    args.percent = args.percent or model.percent
    data = read_new_rows_from(args, model.encoder)
    columns, scores = _predictions(model, data), _scores(model, data)
    if scores:
        _tell(", ".join(f"{name.replace('_', ' ')} {value:.6g}" for name, value in scores.items()))

    def text(as_json: bool) -> str:
        if as_json:
            fields = {"rows": len(data.rows), "classes": model.classes}
            return showing.json_text(fields | scores | columns)
        return showing.csv_text(list(columns), zip(*columns.values(), strict=True))

    if args.output is not None:
        write_atomically(args.output, text(args.output.lower().endswith(".json")))
    if args.json or args.output is None:
        showing.say(text(args.json).removesuffix("\n"))
    return 0


def _predictions(model: SavedModel, data: Labelled) -> dict[str, list[Any]]:
    with np.errstate(all="ignore"):
        values = model.linear_loss(None).scores(data.X, model.x)
        predictions = model.loss.predict(values)
    if not (finite := np.isfinite(values + predictions)).all():
        row = data.rows[finite.argmin()]
        raise InputError(f"the values of row {row}, counting from 0, are too large for the model")
    columns = {"row": data.rows.tolist(), "prediction": predictions.tolist()}
    if model.classes is not None:
        columns["prediction"] = [model.classes[each > 0] for each in values.tolist()]
    if model.loss.gives_probabilities:
        columns["probability"] = predictions.tolist()
    return columns


def _scores(model: SavedModel, data: Labelled) -> dict[str, float]:
    """Targets that cannot be used cost the scores, not the predictions."""
    if data.y is None:
        return {}
    if model.classes is None:
        targets = pd.to_numeric(data.y, errors="coerce").astype(np.float64)
    else:
        targets = _class_numbers(data.y, model.classes)
    if not (known := np.isfinite(targets)).all():
        wanted = "a number" if model.classes is None else f"one of {model.classes}"
        _tell(f"warning: no scores, as the target {data.y[~known].tolist()[0]!r} is not {wanted}")
        return {}
    loss = model.linear_loss(None if model.classes is None else 0)
    with open_engine() as engine:
        return score(engine, ArraySource(data.X, targets).weighted(data.weights), loss, model.x)


def _class_numbers(targets: NDArray[Any], classes: list[Label]) -> NDArray[np.float64]:
    """0, 1 or NaN for each target, whose spelling may vary as a category's may."""
    spelt = [find_categories(pd.Series([_truth_as_number(each)]))[0] for each in classes]
    rows, distinct = pd.factorize(targets)
    frame = pd.DataFrame({"target": [_truth_as_number(each) for each in distinct]})
    matches = Encoder({"target": spelt}).encode(frame)[0][rows]
    return np.where(matches.sum(axis=1) > 0, matches @ np.arange(2.0), np.nan)


def _truth_as_number(label: Label) -> Label:
    """Booleans are words in a CSV file and numbers in Parquet."""
    return {"false": "0", "true": "1"}.get(str(label).lower(), label)


def _tell(line: str) -> None:
    print(terminal_safe(line), file=sys.stderr)
