"""Users' names: as files, and as a table prints them."""

import re
import unicodedata

from bokehbench.base.hashes import digest

_LOOKALIKES = str.maketrans(
    "аеорсухіјѕԁһԛԝӏАВЕКМНОРСТХІЈЅοινρΑΒΕΖΗΙΚΜΝΟΡΤΥΧɡı‐‑‒–—−",
    "aeopcyxijsdhqwlABEKMHOPCTXIJSoivpABEZHIKMNOPTYXgi------",
    "†‡§¶\u115f\u1160\u2800\u3164\u034f",  # the marks that tables add to names, and letters that print as nothing
)


def as_printed(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).translate(_LOOKALIKES)
    shown = "".join(one for one in plain if unicodedata.category(one) != "Cf" and not "\ufe00" <= one <= "\ufe0f")
    return " ".join(shown.split())


def slug(text: str) -> str:
    """Return a file name for any text. Different texts get different names, on case-blind systems too."""
    plain = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:48]
    return plain if plain == text else f"{plain or 'name'}_{digest(text)[:6]}"


def as_text(name: str) -> str:
    """A file's name may hold any bytes. Those that are not UTF-8 are spelled out, so that it can be stored."""
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
