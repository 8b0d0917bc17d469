"""The static site: one page that asks nothing of any other host."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bokehbench.base import files
from bokehbench.leaderboard.tables import Tables


class _Assets:
    """Files beside the page, named by content so that no user's text becomes a path."""

    def __init__(self, out: Path) -> None:
        self.out, self.kept = out, set[str]()

    def picture(self, source: Path) -> str:
        return self._keep(f"pictures/{files.sha256(source)[:16]}.png", source.read_bytes())

    def plot(self, svg: str) -> str:
        return self._keep(f"plots/{files.digest(svg)}.svg", svg.encode())

    def _keep(self, name: str, content: bytes) -> str:
        if not (self.out / name).exists():
            files.write(self.out / name, content)
        self.kept.add(name)
        return name

    def drop_stale(self) -> None:
        stem = "[0-9a-f]" * 16
        for path in [*self.out.glob(f"pictures/{stem}.png"), *self.out.glob(f"plots/{stem}.svg")]:
            if path.relative_to(self.out).as_posix() not in self.kept:
                path.unlink()


def write_site(tables, out, written):
    pass
