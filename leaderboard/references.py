"""The papers that tables cite."""

import re
from functools import cache
from pathlib import Path

import bokehbench


@cache
def references() -> dict[str, str]:
    """Return each entry of references.bib, by its key."""
    text = Path(__file__).with_suffix(".bib").read_text(encoding="utf-8").replace("RELEASE", bokehbench.__version__)
    return {entry[1]: entry[0] for entry in re.finditer(r"^@\w+\{(\w+),.*?^\}", text, re.MULTILINE | re.DOTALL)}


def url_of(key: str) -> str:
    return next(iter(re.findall(r"url = \{(.*)\}", references().get(key, ""))), "")
