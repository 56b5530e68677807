"""Names for columns and variables."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from distcomp.core.errors import unknown_name


def numbered(names: Sequence[str]) -> list[str]:
    """Distinct names: the repeats of "a" become "a.1", "a.2" and so on."""
    taken, copies, distinct = set(names), Counter[str](), []
    for stem in names:
        name = stem
        while copies[stem] and name in taken:
            name = f"{stem}.{copies[stem]}"
            copies[stem] += 1
        copies[stem] = copies[stem] or 1
        taken.add(name)
        distinct.append(name)
    return distinct


def label_text(value: object) -> str | None:
    """A label or category without the spaces around it. A blank one is missing."""
    return None if value is None else str(value).strip() or None


def label_among(wanted: object, labels: Sequence[Any]) -> Any:
    """The positive class. A command gives it as text, whatever the labels are."""

    def spelt(label: object) -> object:
        text = str(label).strip().casefold()
        try:
            return float({"false": "0", "true": "1"}.get(text, text))
        except ValueError:
            return text

    exact = [each for each in labels if str(each) == str(wanted)]
    if len(found := exact or [each for each in labels if spelt(each) == spelt(wanted)]) != 1:
        raise unknown_name("positive class", wanted, labels)
    return found[0]
