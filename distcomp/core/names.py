"""Names for columns and variables."""

from collections import Counter
from collections.abc import Sequence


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
