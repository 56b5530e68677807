"""`distcomp predict`."""

import argparse
from typing import Any

from distcomp.cli import showing
from distcomp.cli.predict_shards import predict_shards
from distcomp.cli.predicting import numeric_targets, predictions
from distcomp.cli.reading import add_reading_options, read_new_rows_from
from distcomp.cli.solving import add_engine_options
from distcomp.cli.telling import tell, warn
from distcomp.core.errors import InputError
from distcomp.data.files import is_pattern
from distcomp.data.source import ArraySource
from distcomp.io import Labelled, write_atomically
from distcomp.runtime.engines.cluster import open_engine
from distcomp.workflows.saved_model import SavedModel
from distcomp.workflows.scoring import score

EXAMPLES = """\
examples:
  distcomp predict model.json applicants.csv
  distcomp predict model.json held_out.xlsx --missing drop-rows --output predictions.csv
  distcomp predict model.json 'shards/*.parquet' --keep id --output scored --workers 8"""
FILE_HELP = "rows with the model's columns; - for stdin; or a glob, folder or URI of shards"
OUTPUT_HELP = "write the CSV there, or JSON if FILE is *.json; for shards, a new folder or URI"


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("predict", help="apply a saved model to new rows", epilog=EXAMPLES)
    parser.add_argument("model", metavar="MODEL", help="saved by distcomp fit --output")
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of CSV")
    add("--output", metavar="FILE", help=OUTPUT_HELP)
    add("--keep", action="append", metavar="A,B,...", help="for shards: copy these columns too")
    add_engine_options(parser, device=False)
    add_reading_options(parser, returns=False, new_rows=True)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    sharded = is_pattern(args.file)
    if not sharded:
        showing.check_outputs(args)
    model = SavedModel.load(args.model)
    if model.status != "converged":
        warn(f"the fit of this model ended as {model.status}, not converged")
    if sharded:
        fields, scores = predict_shards(args, model)
        _tell_scores(scores)
        if args.json:
            print(showing.json_text(fields | {"classes": model.classes} | scores), end="")
        return 0
    if args.keep:
        raise InputError("--keep applies to shards; for one file, the column 'row' is the link")
    if args.workers or args.address:
        tell("one file is read in this process; workers serve a glob or folder of shards")
    args.percent = args.percent or model.percent
    data = read_new_rows_from(args, model.encoder)
    columns = {name: each.tolist() for name, each in predictions(model, data.X, data.rows).items()}
    _tell_scores(scores := _scores(model, data))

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


def _scores(model: SavedModel, data: Labelled) -> dict[str, float]:
    """Targets that cannot be used cost the scores, not the predictions."""
    if data.y is None:
        return {}
    if isinstance(targets := numeric_targets(model, data.y), str):
        warn(targets)
        return {}
    source = ArraySource(data.X, targets).weighted(data.weights)
    with open_engine() as engine:
        return score(engine, source, model.numbered_loss, model.x)


def _tell_scores(scores: dict[str, float]) -> None:
    if scores:
        tell(", ".join(f"{name.replace('_', ' ')} {value:.6g}" for name, value in scores.items()))
