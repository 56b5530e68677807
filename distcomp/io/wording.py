"""Phrases that the reader's messages share."""

from collections.abc import Iterable

_FLAGS = {("day_first", False): "--month-first"}


def option(keyword: str, *values: str | bool) -> str:
    """An option as the command spells it, followed by the same in Python."""
    flag = keyword.replace("_", "-")
    if not values:
        return f"--{flag} ({keyword}=...)"
    if isinstance(values[0], bool):
        flags = [_FLAGS.get((keyword, bool(v)), f"--{'' if v else 'no-'}{flag}") for v in values]
    else:
        # After a space, a value that starts with a dash would be taken for a flag.
        flags = [f"--{flag}{'=' if str(v)[:1] == '-' else ' '}{_word(str(v))}" for v in values]
    return f"{' or '.join(flags)} ({keyword}={' or '.join(map(repr, values))})"


def _word(text: str) -> str:
    return text if text.replace("-", "").isalnum() else repr(text)


def as_gap(text: str) -> str:
    return f"{option('missing_values', text[:60])} with {option('missing', 'drop-rows')}"


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[str], most: int = 12) -> str:
    texts = list(items)
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def named(names: Iterable[str], most: int = 12) -> str:
    return listed(map(quoted, names), most)
