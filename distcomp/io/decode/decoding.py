"""Turn the bytes of a file into text."""

import codecs
import re

from distcomp.core.errors import InputError
from distcomp.io import limits
from distcomp.io.wording import option

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "cp949", "cp950", "gb18030"]
# Punctuation, and the 3,755 characters that make up over 99% of Chinese text. Names use rarer ones.
_COMMON_GBK, _COMMON_SHARE = re.compile(rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]"), 0.8
_LAST_KOREAN_LEAD, _LEAST_KOREAN = 0xC8, 3
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NOT_TEXT = (
    "this is binary data, not a table; the formats read are text (CSV, TSV, fixed width, ARFF, "
    "LIBSVM), zip, gzip, xlsx, xls, ods, Parquet, .npy and .npz"
)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text with Unix line ends, and a note if the encoding had to be guessed."""
    notes = []
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError as error:
            _refuse_binary(data[:65536].decode("latin-1"))
            _refuse_damaged_utf8(data, error.start)
            encoding = _guess_code_page(data)
            notes.append(
                f"not UTF-8: read as {encoding}; if names look wrong, pass {option('encoding')}"
            )
    if encoding is not None:
        text = _decode(data, encoding)
    _refuse_binary(text)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        # Writing CSV in text mode on Windows doubles the carriage return.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, notes


def lines_of(text: str) -> list[str]:
    lines = text.split("\n")
    if max(map(len, lines)) > limits.MAX_LINE_LENGTH:
        raise limits.too_large("the longest line", limits.MAX_LINE_LENGTH, "characters")
    return lines


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(
            f"unknown encoding {encoding!r}; usual ones are utf-8, utf-16, cp1252 and cp1251"
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"the file is cut short or is not {encoding} ({error}); pass {option('encoding')}"
        ) from None


def _refuse_binary(text: str) -> None:
    head = text[:65536]
    if "\0" in text or len(_CONTROL.findall(head)) > 2 + len(head) // 100:
        raise InputError(_NOT_TEXT)


def _refuse_damaged_utf8(data: bytes, offset: int) -> None:
    text = data[:1_000_000].decode("utf-8", "replace")
    accents = len(text) - len(text.encode("ascii", "ignore"))
    if accents > 5 * max(text.count("\ufffd"), 1):
        line = data.count(b"\n", 0, offset) + 1
        raise InputError(
            f"line {line} is not UTF-8 like the rest; correct it, or pass {option('encoding')}"
        )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(data: bytes) -> str:
    # Detectors are thrown by digits, so they see only the words that need decoding.
    words = [word for word in re.split(rb"[,;\t\r\n]", data[:1_000_000]) if not word.isascii()]
    sample = b" ".join(words[:2000])
    if _is_chinese(sample):
        return "gb18030"
    # Western accents come singly; on so few letters that is a better test than statistics.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise InputError(f"the text's code page is unclear; pass {option('encoding')}")
    return best.encoding


def _is_chinese(sample: bytes) -> bool:
    """Detectors need sentences. In a few names, GBK shows by keeping to its common characters."""
    try:
        characters = {each.encode("gbk") for each in sample.decode("gbk") if not each.isascii()}
    except UnicodeError:
        return False
    common = [each for each in characters if _COMMON_GBK.fullmatch(each)]
    # Korean syllables have the same codes as the first three fifths of those.
    past_korean = sum(each[0] > _LAST_KOREAN_LEAD for each in common)
    is_korean = not past_korean and len(common) >= _LEAST_KOREAN
    return len(common) >= _COMMON_SHARE * len(characters) and not is_korean
