"""The pages of the docs that travel with the site, so that its links to them work in any folder and with no network.

Each file in `guides/` is a symbolic link to a page of docs/, which the wheel holds as a copy.
"""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt
from markdown_it.token import Token

from bokehbench.leaderboard.pages import fill

FOLDER = "guides"


class Guide(NamedTuple):
    url: str
    title: str
    html: str


def guide_url(link: str) -> str:
    """Return the site's address of a link such as "protocol.md#suites"."""
    return f"{FOLDER}/{link.replace('.md', '.html')}"


def guide_pages() -> Iterator[Guide]:
    sources = {path.name: path for path in sorted(Path(__file__).with_name(FOLDER).glob("*.md"))}
    parser = MarkdownIt("js-default")  # it has tables, and escapes raw HTML
    for name, path in sources.items():
        tokens = parser.parse(re.sub(r"(?m)^<!--.*-->$", "", path.read_text(encoding="utf-8")))
        for token, inline in pairwise(tokens):
            if token.type == "heading_open":
                token.attrSet("id", re.sub(r"[^\w -]", "", inline.content.lower()).replace(" ", "-"))
            if inline.children:
                inline.children = list(_with_local_links(inline.children, sources))
        body = parser.renderer.render(tokens, parser.options, {})
        title = tokens[1].content
        yield Guide(guide_url(name), title, fill("guide.html", title=title, body=body))


def _with_local_links(tokens: list[Token], names: Collection[str]) -> Iterator[Token]:
    """Make a page's links local.

    A link to a file that does not travel with the site becomes its text, and a picture is left out.
    """
    is_kept = True
    for token in tokens:
        if token.type == "link_open":
            link = str(token.attrs["href"])
            is_guide = link.partition("#")[0] in names
            is_kept = is_guide or link.startswith(("#", "https://"))
            if is_guide:
                token.attrSet("href", link.replace(".md", ".html"))
        if token.type != "image" and (is_kept or not token.type.startswith("link_")):
            yield token
