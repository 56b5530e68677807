"""What a method raises when it cannot go on. Only the judge turns one into a status."""

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot


class Finding(Exception):
    """Its text tells the user what happened, and what to do about it."""


class Stuck(Finding):
    """No step gains any more."""


class Plateau(Finding):
    """Steps gain too little to go on, and nothing tells the gap."""


class Stopped(Finding):
    """A callback asked for the end."""


class Blocked(Finding):
    """No step lowers the violation of the constraints."""


class Diverged(Finding):
    """The objective blew up."""


class Spent(Finding):
    """The work that the user allowed is done."""


class Runaway(Finding):
    """The objective seems to fall without limit beyond `at`, along `ray` if that is known."""

    def __init__(self, at: Snapshot, ray: Vector | None = None) -> None:
        super().__init__("The objective falls without limit as the variables grow.")
        self.at, self.ray = at, ray
