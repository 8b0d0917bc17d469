"""Users' text, made to stay text in Markdown, LaTeX and spreadsheets. HTML is escaped by Jinja."""

import re
import unicodedata

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "§": r"$^\mathsection$",
    "¶": r"$^\mathparagraph$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "°": r"$^\circ$",
    "²": "$^2$",
    "³": "$^3$",
} | {character: "\\" + character for character in "&%$#_{}"}
_PLAIN_LETTERS = "ßæÆœŒøØłŁı–—‘’“”…"
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc"))


def markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|#~$])", r"\\\1", " ".join(text.split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex(text: str) -> str:
    """Escape text for pdflatex with no further package. A letter that it cannot set is shown by its number."""
    letters = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(_latex_letter(letter) or f"{{[}}U+{ord(letter):04X}{{]}}" for letter in letters)


def unsettable(text: str) -> list[str]:
    """Return the letters that `latex` cannot set."""
    return [letter for letter in unicodedata.normalize("NFC", "".join(text.split())) if not _latex_letter(letter)]


def _latex_letter(letter: str) -> str:
    if letter in _LATEX or (letter.isascii() and letter.isprintable()) or letter in _PLAIN_LETTERS:
        return _LATEX.get(letter, letter)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" and "\u03b1" <= letter <= "\u03c9" and name != "omicron":
            return f"$\\{name}$"
        return f"$\\{name.title()}$" if letter in "ΓΔΘΛΞΠΣΦΨΩ" else ""
    parts = unicodedata.normalize("NFD", letter)
    if parts[0].isascii() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return ""


def spreadsheet(value: object) -> object:
    """Keep a spreadsheet from running a cell as a formula."""
    return "'" + value if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
