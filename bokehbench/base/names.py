"""Telling when two names would look alike in a table."""

import unicodedata

_LOOKALIKES = str.maketrans(
    "аеорсухіјѕԁһԛԝӏАВЕКМНОРСТХІЈЅοινρΑΒΕΖΗΙΚΜΝΟΡΤΥΧɡı‐‑‒–—−",
    "aeopcyxijsdhqwlABEKMHOPCTXIJSoivpABEZHIKMNOPTYXgi------",
    "†‡§\u115f\u1160\u2800\u3164\u034f",  # the marks that tables add to names, and letters that print as nothing
)


def as_printed(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).translate(_LOOKALIKES)
    shown = "".join(one for one in plain if unicodedata.category(one) != "Cf" and not "\ufe00" <= one <= "\ufe0f")
    return " ".join(shown.split())
