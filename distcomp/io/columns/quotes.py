"""The fields of a price quote, as data vendors name them in several languages."""

import re
from functools import lru_cache

from distcomp.io.limits import MAX_COLUMNS
from distcomp.io.table import folded

_NAMES = {
    "open": "open|ouv|ouverture|eroffnung|eroffn|erster|apertura|abertura|px open",
    "high": "high|plus haut|haut|hoch|maximo|maxima|massimo|px high",
    "low": "low|plus bas|bas|tief|minimo|minima|px low",
    "close": "close|last|close last|price|dernier|cloture|schluss|schlusskurs|zuletzt|ultimo|"
    "cierre|fechamento|chiusura|px last",
    "adjusted": "adj close|adjclose|adjusted close|adjusted",
    "volume": "volume|vol|volumen|px volume",
}
_FIELDS = {name: field for field, names in _NAMES.items() for name in names.split("|")}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(name))


def price_field(name: str) -> str | None:
    return _FIELDS.get(" ".join(_words(name)))


@lru_cache(maxsize=MAX_COLUMNS)
def price_field_within(name: str) -> str | None:
    """The field in a name that may also carry a ticker, like `AAPL.Open` or `Close_MSFT`."""
    words = _words(name)
    parts = (words, words[-2:], words[:2], words[-1:], words[:1])
    return next(filter(None, (_FIELDS.get(" ".join(part)) for part in parts)), None)
