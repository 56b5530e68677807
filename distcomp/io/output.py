"""Show names from files safely: they stay text."""

import unicodedata

# Controls, invisible formatting such as right-to-left overrides, surrogates and line breaks.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def terminal_safe(text: str) -> str:
    """The text with control and escape codes spelt out. Print it with markup turned off."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in _UNSAFE_CATEGORIES else char
        for char in text
    )


def csv_safe(name: str) -> str:
    """The name, marked as text if a spreadsheet would run it as a formula."""
    name = terminal_safe(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def plot_safe(name: str) -> str:
    """The name as a Matplotlib label that is not read as mathematics."""
    return terminal_safe(name).replace("$", r"\$")
