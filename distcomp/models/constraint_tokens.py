"""Split a constraint's text into names, numbers and signs.

A name may hold any character, so the known names guide the split: the longest that fits is taken.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

from distcomp.core.errors import InputError
from distcomp.models.assets import unknown

COMPARISONS = ("<=", ">=", "==")
_SPELLINGS = {"=": "==", "\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "*"}
_SIGN = re.compile("<=|>=|==|=<|=>|!=|[-+*/()=<>\u2264\u2265\u2212\u00d7]")
_OPERAND_ENDS = re.compile("\\s*(?:$|!=|[-+*/)=<>\u2264\u2265\u2212\u00d7])")
_NUMBER = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?)(\s*%)?")
# A stock code such as 0700 or 7203, which nobody writes for a weight.
_CODE = re.compile(r"0\d+|\d{4,}")
_QUOTED = re.compile(r"""(["'`])(.*?)\1(?=\s*(?:$|[^\w\s]))""")
# What was meant as one name: a hyphen or a slash inside a word belongs to it.
_WORDS = re.compile("(?:[^-+*/)=<>\u2264\u2265]|(?<=\\w)[-/](?=[^\\W\\d]))+")


@dataclass(frozen=True)
class Token:
    # "either" is a number that is also a name.
    kind: Literal["sign", "name", "number", "either"]
    text: str
    start: int
    end: int
    value: float = 0.0


class Tokenizer:
    def __init__(self, names: Iterable[str], kind: str) -> None:
        self._names, self.kind = list(names), kind
        # Padding inside or around a name need not be typed, unless it tells two names apart.
        self._known = {_tidy(name): name for name in self._names}
        self._known |= {name: name for name in self._names}
        self._longest = 2 * max(map(len, self._known))

    def split(self, text: str, where: str) -> list[Token]:
        tokens: list[Token] = []
        at = 0
        while rest := text[at:].lstrip():
            at = len(text) - len(rest)
            after_operand = bool(tokens) and (tokens[-1].kind != "sign" or tokens[-1].text == ")")
            token = None if after_operand else self._operand(text, at, where)
            token = token or _sign(text, at, where)
            if token is None:
                raise self._unreadable(text, at, after_operand, where)
            tokens.append(token)
            at = token.end
        return _settled(tokens, where)

    def _operand(self, text: str, at: int, where: str) -> Token | None:
        name, number = self._name(text, at), _NUMBER.match(text, at)
        if number and _OPERAND_ENDS.match(text, number.end()):
            # Exact, so that 7% is the same number as 0.07.
            value = float(Decimal(number[1]).scaleb(-2 if number[2] else 0))
            if name is None or name.end < number.end():
                return Token("number", number[0], at, number.end(), value)
            if name.end == number.end() and not _CODE.fullmatch(number[0]):
                return replace(name, kind="either", value=value)
        if name is None and (quoted := _QUOTED.match(text, at)):
            found = self._lookup(quoted[2])
            if found is None:
                raise unknown(self.kind, quoted[2], self._names, where)
            return Token("name", found, at, quoted.end())
        return name

    def _name(self, text: str, at: int) -> Token | None:
        for end in range(min(len(text), at + self._longest), at, -1):
            ends = not text[end - 1].isspace() and _OPERAND_ENDS.match(text, end)
            if ends and (name := self._lookup(text[at:end])) is not None:
                return Token("name", name, at, end)
        return None

    def _lookup(self, text: str) -> str | None:
        return self._known.get(text, self._known.get(_tidy(text)))

    def _unreadable(self, text: str, at: int, after_operand: bool, where: str) -> InputError:
        words = _WORDS.match(text, at)
        word = words[0].strip() if words else text[at:]
        if after_operand:
            return InputError(f"{where}: a sign is missing before {word!r}")
        if word[0] in "\"'`":
            return InputError(
                f"{where}: the quoted name at {word!r} is not closed, or lacks a sign"
            )
        if re.fullmatch(r"\d+,\d+\s*%?", word):
            return InputError(f"{where}: write {word!r} with a decimal point and no commas")
        number = _NUMBER.match(word)
        rest = word[number.end() :].strip() if number else ""
        if number and self._lookup(rest):
            return InputError(f"{where}: a sign is missing in {word!r}; write {number[0]} * {rest}")
        if number and (rest[:1] in (",", ";") or rest.startswith(("and ", "or "))):
            return InputError(f"{where}: give each limit as a constraint of its own")
        return unknown(self.kind, word, self._names, where)


def _tidy(name: str) -> str:
    return " ".join(name.split())


def _sign(text: str, at: int, where: str) -> Token | None:
    found = _SIGN.match(text, at)
    if found is None:
        return None
    if found[0] in ("<", ">", "=<", "=>", "!="):
        raise InputError(f"{where}: {found[0]} is not a limit; write <=, >= or ==")
    return Token("sign", _SPELLINGS.get(found[0], found[0]), at, found.end())


def _settled(tokens: list[Token], where: str) -> list[Token]:
    """Decide for each number that is also a name, where only one reading makes a limit."""
    tokens = [
        replace(token, kind="number") if token.kind == "either" and _scales(tokens, k) else token
        for k, token in enumerate(tokens)
    ]
    doubtful = [k for k, token in enumerate(tokens) if token.kind == "either"]
    if not doubtful:
        return tokens
    between = [each.text for each in tokens[doubtful[0] : doubtful[-1]] if each.kind == "sign"]
    multiplied = any(k + 2 in doubtful and tokens[k + 1].text == "*" for k in doubtful)
    if multiplied or set(between) & set(COMPARISONS) or any(t.kind == "name" for t in tokens):
        token = tokens[doubtful[-1]]
        number = f"{token.value!r}" if token.text.isdecimal() else f"{token.value:e}"
        raise InputError(
            f"{where}: {token.text} is both a name and a number; write '{token.text}' in quotes "
            f"for the name, or {number} for the number, and likewise any others"
        )
    return [replace(token, kind="name") if token.kind == "either" else token for token in tokens]


def _scales(tokens: list[Token], at: int) -> bool:
    """Whether the token divides something, or multiplies a name or a bracket."""

    def multiplies(step: int, bracket: str) -> bool:
        if not 0 <= at + 2 * step < len(tokens) or tokens[at + step].text != "*":
            return False
        other = tokens[at + 2 * step]
        return other.kind == "name" or other.text == bracket

    return (at > 0 and tokens[at - 1].text == "/") or multiplies(1, "(") or multiplies(-1, ")")
