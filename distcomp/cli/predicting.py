"""A saved model's predictions for some rows, and their targets in the model's terms."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.core.arrays import Array, Indices, Vector
from distcomp.core.errors import InputError
from distcomp.io import Encoder
from distcomp.io.encoder import find_categories
from distcomp.losses.softmax import probabilities
from distcomp.workflows.saved_model import Label, SavedModel


def predictions(model: SavedModel, features: Array, rows: Indices) -> dict[str, NDArray[Any]]:
    with np.errstate(all="ignore"):
        values = model.numbered_loss.scores(features, model.x)
        predicted = probabilities(values) if values.ndim > 1 else model.loss.predict(values)
    if not (finite := np.isfinite(np.atleast_2d(values + predicted)).all(axis=0)).all():
        row = rows[finite.argmin()]
        raise InputError(
            f"the values of row {row}, counting from 0, are missing or too large for the model"
        )
    columns = {"row": rows, "prediction": predicted}
    if model.classes is not None and values.ndim > 1:
        columns["prediction"] = np.array(model.classes, object)[values.argmax(axis=0)]
        names = (f"probability:{label}" for label in model.classes)
        return columns | dict(zip(names, predicted, strict=True))
    if model.classes is not None:
        columns["prediction"] = np.array(model.classes, object)[1 * (values > 0)]
    if model.loss.gives_probabilities:
        columns["probability"] = predicted
    return columns


def numeric_targets(model: SavedModel, targets: NDArray[Any]) -> Vector | str:
    """Numbers, or the classes' numbers, or else why there are no scores."""
    if pd.isna(targets).any():
        return "no scores, as some targets are missing"
    if model.classes is None:
        numbers: Vector = pd.to_numeric(targets, errors="coerce").astype(np.float64)
    else:
        numbers = _class_numbers(targets, model.classes)
    if (known := np.isfinite(numbers)).all():
        return numbers
    wanted = "a number" if model.classes is None else f"one of {model.classes}"
    return f"no scores, as the target {targets[~known].tolist()[0]!r} is not {wanted}"


def _class_numbers(targets: NDArray[Any], classes: list[Label]) -> NDArray[np.float64]:
    """Its class's number or NaN for each target, whose spelling may vary as a category's may."""
    spelt = [find_categories(pd.Series([_truth_as_number(each)]))[0] for each in classes]
    rows, distinct = pd.factorize(targets)
    frame = pd.DataFrame({"target": [_truth_as_number(each) for each in distinct]})
    matches = Encoder({"target": spelt}).encode(frame)[0][rows]
    return np.where(matches.sum(axis=1) > 0, matches @ np.arange(float(len(classes))), np.nan)


def _truth_as_number(label: Label) -> Label:
    """Booleans are words in a CSV file and numbers in Parquet."""
    return {"false": "0", "true": "1"}.get(str(label).lower(), label)
