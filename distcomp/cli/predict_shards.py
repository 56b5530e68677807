"""`distcomp predict` on shards: the workers write one Parquet file for each that they read."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from distcomp.cli.predicting import numeric_targets, predictions
from distcomp.cli.solving import cluster_from
from distcomp.cli.telling import tell, warn
from distcomp.core.arrays import Rows
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.tasks import Means, Task
from distcomp.data.checks import Checks
from distcomp.data.columns import layout_of
from distcomp.data.files import stored_files
from distcomp.data.listing import URI, refusing, without_secrets
from distcomp.data.source import ArraySource
from distcomp.data.stored import Stored
from distcomp.data.tables import Column, Layout, Table, entry_names, length_of
from distcomp.io import Encoder
from distcomp.io.table import ColumnFinder
from distcomp.io.wording import named
from distcomp.runtime.engines.cluster import open_engine
from distcomp.workflows.saved_model import SavedModel
from distcomp.workflows.scoring import MeanErrors, errors

# Readers skip a folder with such a name, so a run that fails leaves nothing that looks complete.
UNFINISHED = "_unfinished"


@dataclass(frozen=True)
class Outcome:
    # None once any row's target is unusable.
    errors: Means | None
    warnings: tuple[str, ...] = ()

    def merged(self, other: "Outcome") -> "Outcome":
        both = self.errors and other.errors and self.errors.merged(other.errors)
        kinds = {re.split("[:,]", each)[0]: each for each in (*other.warnings, *self.warnings)}
        return Outcome(both, tuple(kinds.values()))


@dataclass(frozen=True)
class Predict(Task[Outcome]):
    """Its rows are the numbers of the tables."""

    model: SavedModel
    tables: Sequence[Table]
    # Its labels are the categories.
    layout: Layout
    # The model's name for each number of the layout's features, and for each label.
    names: Sequence[str]
    # A target that is read apart, so that whatever it holds can cost only the scores.
    target: Column | None
    kept: list[Column]
    checks_sentinels: bool
    filesystem: Any
    paths: Sequence[str]
    block_bytes = 1

    def compute(self, batch: Batch) -> Outcome:
        return reduce(Outcome.merged, map(self._write, batch.arrays[0]))

    def merge(self, earlier: Outcome, later: Outcome) -> Outcome:
        return earlier.merged(later)

    def _write(self, number: int) -> Outcome:
        import pyarrow as pa
        from pyarrow import parquet

        table, path, parts, outcomes, start = self.tables[number], self.paths[number], [], [], 0
        targets = (
            None
            if self.target is None
            else np.asarray(table.excerpt([self.target], table.n_rows).column(0).to_pandas())
        )
        for rows in table.pieces(self.layout, range(table.n_rows)):
            own = () if targets is None else (targets[start : start + len(rows[0])],)
            try:
                columns, outcome = self._predicted((*rows, *own), start, table.name)
            except InputError as error:
                raise InputError(f"{table.name}: {error}") from error
            parts.append(pa.table(columns))
            outcomes.append(outcome)
            start += len(rows[0])
        found = pa.concat_tables(parts)
        for name in self.kept:
            found = found.append_column(str(name), table.excerpt([name], table.n_rows).column(0))
        with refusing(path, "write"):
            self.filesystem.create_dir(os.path.dirname(path))
            parquet.write_table(found, path, filesystem=self.filesystem)
        return reduce(Outcome.merged, outcomes)

    def _predicted(self, rows: Rows, start: int, path: str) -> tuple[dict[str, Any], Outcome]:
        model, width = self.model, rows[0].shape[1]
        labels = dict(zip(self.names[width:], rows[1:], strict=True))
        frame = pd.DataFrame(rows[0], columns=list(self.names[:width]), copy=False).assign(**labels)
        for name in labels.keys() & model.encoder.columns.keys():
            for row in np.flatnonzero(frame[name].isna()):
                raise InputError(f"row {start + row}, counting from 0, has no value for {name!r}")
        features, warnings = model.encoder.encode(frame)
        columns = predictions(model, features, np.arange(start, start + len(frame)))
        warnings += Checks(self.checks_sentinels).warnings(
            rows[:1],
            self.names,
            lambda row: f"row {start + row} (from 0) of {path}",
            lambda: np.ones(len(frame)),
        )
        if model.encoder.target not in labels:
            return columns, Outcome(None, tuple(warnings))
        if isinstance(targets := numeric_targets(model, labels[model.encoder.target]), str):
            return columns, Outcome(None, (*warnings, targets))
        means = MeanErrors(model.numbered_loss, model.x).compute(Batch((features, targets)))
        return columns, Outcome(means, tuple(warnings))


def predict_shards(
    args: argparse.Namespace, model: SavedModel
) -> tuple[dict[str, Any], dict[str, float]]:
    """What was written, and the scores."""
    if args.output is None:
        raise InputError(f"predictions for {args.file} are shards too; name a folder with --output")
    if args.weights is not None:
        raise InputError("--weights applies to the scores of one file, not to those of shards")
    if args.output.lower().endswith((".csv", ".json")):
        raise InputError(f"predictions for shards are a folder of Parquet files, not {args.output}")
    if args.missing != "error" or args.missing_values is not None:
        raise InputError("--missing and --missing-values apply to the predictions for one file")
    stored = stored_files(args.file, [*model.encoder.columns, model.encoder.target, args.keep])
    layout, names, target = _matched(stored, model.encoder)
    # Keys stay in the paths.
    kept = [each for each in stored.find_all("--keep", args.keep) if each not in stored.keys]
    tables = stored.tables_with(stored.schema)
    own = (f"probability:{label}" for label in model.classes or ())
    for name in {"row", "prediction", "probability", *own}.intersection(kept):
        raise InputError(f"--keep {name} would clash with the predictions' own column")
    with _staged(args.output, [each.name for each in tables]) as (filesystem, paths):
        sentinels = args.sentinels is not False
        task = Predict(model, tables, layout, names, target, kept, sentinels, filesystem, paths)
        with cluster_from(args) as cluster, open_engine(cluster=cluster) as engine:
            outcome = engine.reduce(ArraySource(np.arange(len(tables))), task)
    for warning in outcome.warnings:
        warn(warning)
    rows, output = sum(each.n_rows for each in tables), without_secrets(args.output)
    tell(f"{output}: {rows:,} predictions in {len(tables):,} file(s)")
    scores = {} if outcome.errors is None else errors(model.numbered_loss, outcome.errors)
    return {"rows": rows, "files": len(tables), "output": output}, scores


def _matched(stored: Stored, encoder: Encoder) -> tuple[Layout, list[str], Column | None]:
    """By name, or for .npy files by position, with or without the target."""
    if encoder.libsvm_indices is not None:
        raise InputError("the model was fitted on a LIBSVM file, so it needs rows in that form")
    entries = {
        name: k for k, kind in stored.schema.items() for name in entry_names(k, length_of(kind))
    }
    finder, target, first = ColumnFinder(entries), encoder.target or "", stored.tables[0].name
    places = {name: finder.named(name) for name in (*encoder.columns, target)}
    if not stored.has_names:
        places = dict(zip(encoder.positions(len(entries)), entries, strict=True))
    if absent := [name for name in encoder.columns if places.get(name) is None]:
        raise InputError(f"the model needs {named(absent, 5)}, which {first} lacks")
    known = {str(places[name]): name for name in encoder.columns}
    texts = [k for k, name in known.items() if encoder.columns[name]]
    numbers = list(dict.fromkeys(entries[k] for k in known if k not in texts))
    layout = layout_of(stored.schemas, numbers, [entries[k] for k in texts])
    if not known.keys() >= set(layout.names):
        raise InputError(f"the lists of {first} are not as long as the model's")
    scored = entries.get(places.get(target) or "")
    names = [known[k] for k in (*layout.names, *texts)]
    return layout, names + [target] * (scored is not None), scored


@contextmanager
def _staged(output: str, sources: list[str]) -> Iterator[tuple[Any, list[str]]]:
    """A path for each source, which is moved to the source's place under `output` at the end."""
    from pyarrow import fs

    base = os.path.commonpath([os.path.dirname(each) for each in sources])
    names = [f"{os.path.splitext(each[len(base) :].lstrip('/'))[0]}.parquet" for each in sources]
    if len(set(names)) < len(names):
        raise InputError("two of the shards differ only in their suffix, or one is listed twice")
    shown = without_secrets(output)
    with refusing(shown, "write"):
        local = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(output))
        filesystem, folder = fs.FileSystem.from_uri(output) if URI.match(output) else local
        folder = folder.rstrip("/")
        before = filesystem.get_file_info(folder)
        if before.is_file or filesystem.get_file_info(
            fs.FileSelector(folder, allow_not_found=True)
        ):
            raise InputError(f"--output {shown} must be a new or empty folder")
        filesystem.create_dir(staging := f"{folder}/{UNFINISHED}")
    try:
        yield filesystem, [f"{staging}/{name}" for name in names]
        with refusing(shown, "write"):
            for name in names:
                filesystem.create_dir(os.path.dirname(f"{folder}/{name}"))
                filesystem.move(f"{staging}/{name}", f"{folder}/{name}")
    except BaseException:
        # Only what this run has made.
        with suppress(OSError):
            filesystem.delete_dir(staging)
        for name in names:
            with suppress(OSError):
                filesystem.delete_file(f"{folder}/{name}")
        with suppress(OSError):
            is_empty = not filesystem.get_file_info(fs.FileSelector(folder))
            if is_empty and before.type == fs.FileType.NotFound:
                filesystem.delete_dir(folder)
        raise
    with suppress(OSError):
        filesystem.delete_dir(staging)
