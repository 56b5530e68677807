"""The losses of a linear score, one a file. Nothing outside this folder knows them apart."""

from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.core.registry import Registry
from distcomp.losses.huber import Huber
from distcomp.losses.logistic import Logistic
from distcomp.losses.loss import Loss, check_loss
from distcomp.losses.poisson import Poisson
from distcomp.losses.squared import Squared
from distcomp.losses.squared_hinge import SquaredHinge

LOSSES: Registry[Loss] = Registry(
    "loss", check_loss, Logistic, Squared, Huber, Poisson, SquaredHinge
)


def loss_named(name: object, **options: float | None) -> Loss:
    """An option such as `huber_delta`, unless None, sets the field `delta` of the loss "huber"."""
    kind, given = LOSSES.named(name), {}
    for option, value in options.items():
        owner, _, parameter = option.partition("_")
        if value is not None and owner != kind.name:
            raise InputError(f"{option} applies to the loss {owner!r}, not to {name!r}")
        if value is not None:
            given[parameter] = checks.finite(option, value)
    return kind(**given)
