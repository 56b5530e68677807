"""Save a Matplotlib figure whose labels may be in any script."""

import os
import warnings
from typing import Any

from distcomp.core.errors import warn_of_data
from distcomp.io.wording import named
from distcomp.runtime.storage.atomic import atomic_path

DOTS_PER_INCH = 120


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    from matplotlib.text import Text

    foreign = [each for each in figure.findobj(Text) if not each.get_text().isascii()]
    boxed = [each.get_text() for each in foreign if not _add_fonts(each)]
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from font|Matplotlib currently does not"
        )
        figure.savefig(scratch, dpi=DOTS_PER_INCH)
    if boxed:
        warn_of_data(
            f"no installed font has all the letters of {named(dict.fromkeys(boxed), 5)}, so "
            f"{os.fspath(path)} shows boxes for them; install one that does, such as Noto Sans"
        )


def _add_fonts(text: Any) -> bool:
    """Fall back on installed fonts for what its own lacks, and tell whether they have it all."""
    from matplotlib.font_manager import findfont, fontManager, get_font

    def without(letters: set[str], path: str) -> set[str]:
        font = get_font(path)
        return {each for each in letters if not font.get_char_index(ord(each))}

    families = list(text.get_fontfamily())
    lacking = without(set(text.get_text()) - {"\n"}, findfont(text.get_fontproperties()))
    for font in fontManager.ttflist:
        # The last resort is the font that draws those boxes.
        is_plain = font.style == "normal" and "last resort" not in font.name.lower()
        if lacking and is_plain and os.path.exists(font.fname):
            left = without(lacking, font.fname)
            families += [font.name] * (left != lacking)
            lacking = left
    text.set_fontfamily(families)
    return not lacking
