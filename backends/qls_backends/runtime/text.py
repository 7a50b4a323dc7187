"""Text from a file, made safe to show."""

import unicodedata

LONGEST = 60


def plain(text: str) -> str:
    """Return one line, with control and direction codes spelled out."""
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else char
        for char in text.replace("\n", " ")
    )


def shortened(text: str) -> str:
    return plain(text if len(text) <= LONGEST else text[: LONGEST - 3] + "...")


def quoted(text: str) -> str:
    return f"'{shortened(text)}'"


def folded(name: str) -> str:
    """Return a name without the differences that people do not see or mean."""
    if not name.isascii():
        visible = "".join(char for char in name if unicodedata.category(char) != "Cf")
        name = unicodedata.normalize("NFKC", visible)
    return " ".join(name.casefold().split())
