"""Dataclasses as plain named data. They are found again by their fields, never by their names."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints


def as_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: as_plain(getattr(value, field.name)) for field in fields(value)}
    return [as_plain(each) for each in value] if type(value) is list else value


def from_plain(hint: Any, data: Any) -> Any:
    """The value of this type, or of a subclass, that has the data's fields; or else TypeError."""
    options = get_args(hint) if isinstance(hint, UnionType) else (hint,)
    if type(data) is list and get_origin(options[0]) is list:
        return [from_plain(get_args(options[0])[0], each) for each in data]
    kinds = {kind for each in options if is_dataclass(each) for kind in _family(each)}
    if not kinds or (data is None and type(None) in options):
        return data
    fitting = [kind for kind in kinds if {field.name for field in fields(kind)} == set(data)]
    if len(fitting) != 1:
        raise TypeError(f"no one kind of record has just the fields {', '.join(data)}")
    hints = get_type_hints(fitting[0])
    return fitting[0](**{name: from_plain(hints[name], each) for name, each in data.items()})


def _family(kind: Any) -> Iterator[Any]:
    yield kind
    for subclass in kind.__subclasses__():
        # One that adds no field cannot be told from its parent.
        yield from (each for each in _family(subclass) if fields(each) != fields(kind))
