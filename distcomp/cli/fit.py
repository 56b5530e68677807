"""`distcomp fit`."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distcomp import models
from distcomp.cli import explaining, showing
from distcomp.cli.flags import one_of
from distcomp.cli.portfolio_options import add_risk_options
from distcomp.cli.reading import add_reading_options, read_labelled_from, roles_from, spelling_from
from distcomp.cli.solving import add_solver_options, cluster_from, solve_from
from distcomp.cli.sources import told, with_stored
from distcomp.cli.telling import warn
from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError
from distcomp.core.names import label_among
from distcomp.core.source import Source
from distcomp.data.source import ArraySource
from distcomp.data.stored import Stored
from distcomp.data.weights import split
from distcomp.io import Labelled, terminal_safe
from distcomp.losses import LOSSES, loss_named
from distcomp.losses.targets import CountValues, classes_of
from distcomp.models.classifiers import CRITERIA
from distcomp.models.labels import has_text
from distcomp.models.tables.in_place import labelled_in_place, plain_labels, source_of
from distcomp.models.tables.surveys import ranks_of_labelled
from distcomp.problems.problem import Problem
from distcomp.result import Result
from distcomp.risks import ENVELOPE_RISKS, RISKS
from distcomp.risks.text import as_risk
from distcomp.runtime.engines.cluster import open_engine
from distcomp.runtime.engines.engine import Engine
from distcomp.workflows.saved_model import Label, SavedModel
from distcomp.workflows.scoring import score

EXAMPLES = """\
examples:
  distcomp fit loans.csv --target default --l2 1e-4 --output model.json
  distcomp fit houses.xlsx --target price --loss huber --risk semideviation
  distcomp fit mail.libsvm --max-negative-loss 0.1 --l2 1e-4
  distcomp fit loans.csv --target -1 --groups sex --max-disparity 0.02
  distcomp fit loans.csv --target default --groups region --worst-group --l2 1e-4
  distcomp fit 'shards/*.parquet' --target clicked --workers 8 --address auto --json"""
FILE_HELP = "a table or LIBSVM file; - for stdin; or a glob, folder or URI of shards"
RISK_OPTIONS = ("risk", "risk_aversion", "l1", "confidence", "objective")
WEIGHTS_SHOWN = 20
# With fewer rows expected, a side of the split could be empty.
LEAST_SPLIT = 3


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit a classifier or a regression", epilog=EXAMPLES)
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add("--target", metavar="COLUMN", help="a name, or a position from 0 (-1 is the last)")
    add("--positive", metavar="LABEL", help="the positive class (default: the larger label)")
    add("--loss", **one_of("loss", LOSSES), default="logistic", help="(default: logistic)")
    add("--huber-delta", type=float, metavar="D", help="where that loss turns linear (default: 1)")
    add_risk_options(group)
    add("--no-intercept", dest="intercept", action="store_false", help="fit no constant term")
    add(
        "--constraint",
        "--constraints",
        dest="constraints",
        action="append",
        metavar="TEXT",
        help="such as 'age >= 0', 'rooms <= 2 * area' or 'cvar(99%%) <= 3'; repeatable",
    )
    add = parser.add_argument_group("other models").add_argument
    add("--max-negative-loss", type=float, metavar="B", help="on the negatives' mean loss")
    add("--groups", action="append", metavar="COLUMN", help="for the next two; repeat it for more")
    add(
        "--max-disparity",
        type=float,
        metavar="B",
        help="between any two groups' mean probabilities",
    )
    add(
        "--criterion",
        **one_of("criterion", CRITERIA),
        help="of --max-disparity (default: demographic-parity)",
    )
    add("--worst-group", action="store_true", help="minimise the largest mean loss of a group")
    add = parser.add_argument_group("output").add_argument
    add("--holdout", type=share, metavar="SHARE", help="of the rows, to score and not to fit")
    add("--json", action="store_true", help="print one JSON object in place of the tables")
    add("--output", metavar="FILE", help="save the model, for distcomp predict")
    add_solver_options(parser)
    add_reading_options(parser, returns=False)
    # None tells an option that was left out, and so takes the model's default, from one given.
    parser.set_defaults(run=run, **dict.fromkeys(RISK_OPTIONS))


def share(text: str) -> float:
    value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(
            f"must lie between 0 and 1, such as 0.2 or 20%, not {text}"
        )
    return value


def run(args: argparse.Namespace) -> int:
    showing.check_outputs(args)
    build = _model_from(args)
    loss = loss_named(args.loss, huber_delta=args.huber_delta)
    classifies = loss.is_classification or args.max_negative_loss is not None
    source, data = _rows_from(args)
    encoder = data.encoder
    if not classifies and has_text(source):
        raise InputError(f"--loss {args.loss} predicts numbers, but {encoder.target!r} holds text")
    held_out = None
    if args.holdout is not None:
        if not min(args.holdout, 1 - args.holdout) * source.n_rows >= LEAST_SPLIT:
            raise InputError(f"--holdout leaves too few of the {source.n_rows} rows on one side")
        source, held_out = split(source, args.holdout, args.seed, _ranks(data))
    problem = build(source, None, l2=args.l2, intercept=args.intercept, positive=args.positive)
    with cluster_from(args) as cluster:
        result = solve_from(args, problem, cluster)
        with open_engine(cluster=cluster) as engine:
            classes = _classes(engine, source, args.positive) if classifies else None
            weights, intercept = SavedModel.parts_of(result.x, classes, args.intercept)
            model = SavedModel(
                loss, classes, weights, intercept, encoder, args.percent, result.status
            )
            if args.output is not None:
                model.save(args.output)
            linear = model.linear_loss(classes)
            scores = score(engine, source, linear, result.x)
            unseen = {} if held_out is None else score(engine, held_out, linear, result.x)
    if args.json:
        fields = showing.result_fields(result) | scores | result.report | {"classes": classes}
        print(showing.json_text(fields | ({"holdout": unseen} if unseen else {})), end="")
    else:
        _show(result, classes, scores, unseen, args.risk)
    return 0 if result.converged else 1


def _model_from(args: argparse.Namespace) -> Callable[..., Problem]:
    given = {name: value for name in RISK_OPTIONS if (value := getattr(args, name)) is not None}
    flags = ["--" + name.replace("_", "-") for name in given]
    loss = {"loss": args.loss, "huber_delta": args.huber_delta}
    terms = as_risk(args.risk or "variance").terms
    if args.confidence is not None and not args.constraints and all(k.name in RISKS for k in terms):
        raise InputError(f"--confidence needs one of these as --risk: {', '.join(ENVELOPE_RISKS)}")
    if args.criterion is not None and args.max_disparity is None:
        raise InputError("--criterion needs --max-disparity")
    given["constraints"] = args.constraints
    if (args.groups is None) == (args.max_disparity is not None or args.worst_group):
        raise InputError("--groups and either --max-disparity or --worst-group need each other")
    if args.worst_group:
        flags += [] if args.max_negative_loss is None else ["--max-negative-loss"]
        flags += [] if args.max_disparity is None else ["--max-disparity"]
        _refuse([each for each in flags if each != "--l1"], "--worst-group")
        return partial(models.worst_group, groups=None, **loss, **given)
    if args.groups is not None:
        flags = [] if args.max_negative_loss is None else ["--max-negative-loss"]
        flags += [] if args.loss == "logistic" else [f"--loss {args.loss}"]
        _refuse(flags, "--max-disparity")
        given |= {"max_disparity": args.max_disparity, "criterion": args.criterion or CRITERIA[0]}
        return partial(models.fair_classifier, groups=None, **given)
    if args.max_negative_loss is not None:
        bound = args.max_negative_loss
        return partial(models.neyman_pearson, max_negative_loss=bound, **loss, **given)
    return partial(models.risk_averse, **loss, **given)


def _refuse(flags: list[str], constraint: str) -> None:
    if flags:
        raise InputError(f"{flags[0]} does not apply to a model with {constraint}")


def _rows_from(args: argparse.Namespace) -> tuple[Source, Labelled]:
    """Of rows that stay in their files, the second has only the first."""
    args = with_stored(args)
    options = roles_from(args, args.groups or ()), spelling_from(args)
    can_stay = isinstance(args.file, Stored) and args.table is None
    if can_stay and (placed := labelled_in_place(args.file, *options)):
        source, data = told(placed), placed.first
        if isinstance(source, ArraySource):
            source.arrays = source.arrays[0], *map(plain_labels, source.arrays[1:])
    else:
        data = read_labelled_from(args, args.groups or ())
        source = source_of(data)
    if args.target is not None and data.encoder.libsvm_indices is not None:
        raise InputError("--target does not apply to a LIBSVM file, whose labels come first")
    groups = data.group_columns if len(data.rows) == source.n_rows else {}
    if data.encoder.target in data.group_columns or any(
        np.array_equal(each, np.asarray(data.y)) for each in groups.values()
    ):
        raise InputError("--groups and --target are the same column, or hold the same values")
    return source, data


def _ranks(data: Labelled) -> Indices | None:
    """Any order gives a fair split, so one that is not defined is no reason to refuse."""
    try:
        return ranks_of_labelled(data, "holding out the same rows as from one file")
    except InputError as error:
        warn(f"{str(error).rpartition(';')[0]}; so they are held out as they are stored")
        return None


def _classes(engine: Engine, source: Source, positive: str | None) -> list[Label]:
    found = classes_of(engine.reduce(source, CountValues())[0])
    if positive is not None and label_among(positive, found) == found[0]:
        found.reverse()
    return [int(each) if isinstance(each, float) and each.is_integer() else each for each in found]


def _show(
    result: Result,
    classes: list[Label] | None,
    scores: dict[str, float],
    unseen: dict[str, float],
    risk: str | None,
) -> None:
    used = [item for item in result.weights.items() if item[1]]
    used.sort(key=lambda item: abs(item[1]), reverse=True)
    largest = [(name, f"{weight:.6g}") for name, weight in used[:WEIGHTS_SHOWN]]
    showing.print_table(("feature", "weight"), largest)
    hidden = "; these are the largest, and --json has all" if len(used) > len(largest) else ""
    showing.say(f"{len(used):,} of {result.x.size:,} weights are not zero{hidden}\n")
    columns = {"fitted rows": scores} | ({"held out": unseen} if unseen else {})
    rows = [
        (name.replace("_", " "), *(f"{k[name]:.6g}" if name in k else "" for k in columns.values()))
        for name in scores
    ]
    showing.print_table(("on the", *columns) if unseen else ("on the fitted rows", "score"), rows)
    if "disparity" in result.report:
        means, rates = result.report["mean_probabilities"], result.report["positive_rates"]
        groups = [(name, means[name], rates[name]) for name in means]
        groups.append(("(disparity)", result.report["disparity"], result.report["rate_disparity"]))
        showing.say()
        showing.print_table(
            ("group", "mean probability", "positive rate"),
            [(name, f"{mean:.6f}", f"{rate:.6f}") for name, mean, rate in groups],
        )
    if "group_losses" in result.report:
        losses = [(name, f"{loss:.6g}") for name, loss in result.report["group_losses"].items()]
        showing.say()
        showing.print_table(("group", "mean loss"), losses)
    showing.say()
    if "var" in result.report:
        showing.print_risks(result.report, risk or "none")
    explaining.print_binding(result.report)
    if classes is not None and len(classes) > 2:
        showing.say(terminal_safe(f"classes: {', '.join(map(str, classes))}"))
    elif classes is not None:
        showing.say(terminal_safe(f"positive class: {classes[1]}, negative class: {classes[0]}"))
    showing.print_outcome(result)
