"""A fitted linear model, and the versioned JSON that every later release must open."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.io.encoder import Encoder
from distcomp.io.options import PERCENT_RULES
from distcomp.losses import LOSSES
from distcomp.losses.linear import LinearLoss
from distcomp.losses.loss import Loss
from distcomp.losses.softmax import SoftmaxLoss
from distcomp.runtime.storage.atomic import write_atomically

FORMAT = "distcomp model"
VERSION = 2

Label = str | float


@dataclass(frozen=True)
class SavedModel:
    loss: Loss
    # Of two, the second is positive. More are in sorted order. None for a regression.
    classes: list[Label] | None
    # With more than two classes, the weights are a list for each, and the intercept is a list.
    weights: list[Any]
    intercept: Any
    encoder: Encoder
    # How the percent signs of the fitted rows were read, which sets the weights' units.
    percent: str | None
    status: str

    @staticmethod
    def parts_of(x: Vector, classes: list[Label] | None, intercept: bool) -> tuple[list[Any], Any]:
        """The weights and the intercept."""
        table = x.reshape(len(classes), -1) if classes and len(classes) > 2 else x
        return (
            (table[..., :-1].tolist(), table[..., -1].tolist())
            if intercept
            else (table.tolist(), None)
        )

    @property
    def x(self) -> Vector:
        table = np.array(self.weights, float)
        if self.intercept is not None:
            table = np.concatenate([table, np.array(self.intercept, float)[..., None]], axis=-1)
        return table.ravel()

    def linear_loss(self, classes: Sequence[Label] | None) -> LinearLoss:
        """For targets that have these labels for the classes."""
        if classes is not None and len(classes) > 2:
            return SoftmaxLoss(self.loss, self.intercept is not None, classes=tuple(classes))
        linear = LinearLoss(
            self.loss, self.intercept is not None, positive=classes[1] if classes else None
        )
        return linear.for_classes(*sorted(classes)) if classes else linear

    @property
    def numbered_loss(self) -> LinearLoss:
        """For targets that are the classes' numbers."""
        return self.linear_loss(None if self.classes is None else range(len(self.classes)))

    def save(self, path: str) -> None:
        fields = {"format": FORMAT, "version": VERSION, **vars(self)}
        fields["loss"] = {"name": self.loss.name, **asdict(self.loss)}
        fields["encoder"] = self.encoder.to_json()
        write_atomically(path, json.dumps(fields, indent=1, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str) -> "SavedModel":
        fields = _read_fields(path)
        try:
            fields["loss"] = _loss_from(fields.get("loss"))
            fields["encoder"] = Encoder.from_json(fields.get("encoder"))
            model = cls(**fields)
        except InputError as error:
            raise InputError(f"model {path} is damaged: {error}") from error
        except TypeError as error:
            names = ", ".join(cls.__annotations__)
            raise InputError(f"model {path} is damaged: it must hold just {names}") from error
        for name, is_valid in model._validity().items():
            if not is_valid:
                raise InputError(f"model {path} is damaged: {name!r} is not valid")
        return model

    def _validity(self) -> dict[str, bool]:
        classes, width = self.classes, len(self.encoder.feature_names)
        lines = (len(classes),) if isinstance(classes, list) and len(classes) > 2 else ()
        return {
            "classes": not self.loss.is_classification
            if classes is None
            else _are_labels(classes) and (self.loss.has_softmax or not lines),
            "weights": _are_numbers(self.weights, (*lines, width)),
            "intercept": self.intercept is None or _are_numbers(self.intercept, lines),
            "percent": self.percent in (None, *PERCENT_RULES),
            "status": isinstance(self.status, str),
        }


def _read_fields(path: str) -> dict[str, Any]:
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            # A data file given in the model's place may be too large to read whole.
            head = stream.read(64)
            fields = json.loads(head + stream.read()) if b"{" in head else None
    except OSError as error:
        raise InputError(f"cannot read model {path}: {error.strerror}") from error
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.pop("format", None) != FORMAT:
        raise InputError(f"{path} is not a model saved by `distcomp fit --output`, or is damaged")
    version = fields.pop("version", None)
    if type(version) is not int or version < 1:
        raise InputError(f"model {path} is damaged: 'version' is not valid")
    if version > VERSION:
        raise InputError(
            f"model {path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade distcomp"
        )
    # Version 1 had the loss's name alone.
    return fields | {"loss": {"name": fields.get("loss")}} if version == 1 else fields


def _loss_from(saved: Any) -> Loss:
    try:
        parameters = {**saved}
        kind = LOSSES[parameters.pop("name")]
        return kind(**{name: checks.finite(name, value) for name, value in parameters.items()})
    except (TypeError, KeyError, InputError):
        raise InputError("'loss' is not valid") from None


def _is_number(value: object) -> bool:
    try:
        return isinstance(value, int | float) and math.isfinite(value)
    except OverflowError:
        return False


def _are_numbers(value: object, shape: tuple[int, ...]) -> bool:
    if not shape:
        return _is_number(value)
    if not isinstance(value, list) or len(value) != shape[0]:
        return False
    return all(_are_numbers(each, shape[1:]) for each in value)


def _are_labels(classes: object) -> bool:
    if not isinstance(classes, list):
        return False
    alike = all(isinstance(each, str) for each in classes) or all(map(_is_number, classes))
    return alike and len(set(classes)) == len(classes) >= 2
