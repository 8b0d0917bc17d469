"""Write the tables of the README and the docs from the rows in results/: python docs/tables.py

A table stands between the comments `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bokehbench.base.markup import markdown
from bokehbench.leaderboard import views
from bokehbench.leaderboard.ablation import without_ablations
from bokehbench.leaderboard.boards import Board, load_boards
from bokehbench.leaderboard.groups import Group, front_groups, overall_groups
from bokehbench.leaderboard.notes import row_notes
from bokehbench.leaderboard.standing import Standing
from bokehbench.leaderboard.table import Table, TableColumn
from bokehbench.leaderboard.words import listed
from bokehbench.leaderboard.writers import as_markdown
from bokehbench.methods.catalogue import STEP_OPTIONS

ROOT = Path(__file__).resolve().parents[1]
_PLACE = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def named_tables(boards: Sequence[Board]) -> Iterator[tuple[str, Table]]:
    for group in reversed(overall_groups(boards)):  # so that a suite's longer boards come last, and win
        if group.suite:
            yield group.suite.name, views.overall_table(group)
    for board in (board for board in boards if not board.beside_longer):
        name = f"{board.set_name}, {board.record.track}"
        yield name, views.with_interval(views.board_table(board))
        rows = list(board.by_name)
        if jobs := views.breakdown_columns(board, "job", rows):
            yield f"{name}, by job", Table([views.method_column([board], rows), *jobs])


def suites_text(boards: Sequence[Board]) -> str:
    """Return the README's table, with short heads so that it fits a page, and the key to its words and marks."""
    groups = front_groups(without_ablations(boards))
    (table,) = views.suites_table(without_ablations(boards))
    methods = views.by_method([board for group in groups for board in group.boards])
    # A variant that only changes a method's own options is left to the full results.
    shown = [number for number, cell in enumerate(table.columns[0].cells) if _is_main(methods[cell.text][0])]
    names = [table.columns[0].cells[number].text for number in shown]
    columns = [TableColumn("Method", [views.title_cell(*methods[name]) for name in names], is_text=True)]
    columns += [TableColumn(column.group, [column.cells[number] for number in shown]) for column in table.columns[1:]]
    lines = [
        "The numbers are PSNR against the true picture, in dB, and higher is better. An empty cell was not scored.\n"
        'Methods get the true depth as a disparity map, except in the column "Photo only".',
        "",
        *(f"- **{group.title}** {_scored(group)}" for group in groups),
        "- A **+** adds a step to a method. **Highlight recovery** first estimates how bright each clipped lamp was. "
        "**Sharpening** first undoes the input's blur. **Steadying** uses a clip's other frames too.",
        "- **MPIB** fills in one hidden background. **MPIB, 3 backgrounds** fills in one at each of three depths.",
        *(f"- {markdown(line)}" for line in row_notes([standing for name in names for standing in methods[name]])),
    ]
    return "\n".join([as_markdown(Table(columns)), "", *lines])


def _is_main(standing: Standing) -> bool:
    return not standing.variant or standing.variant.changes.keys() <= STEP_OPTIONS.keys()


def _scored(group: Group) -> str:
    assert group.suite
    where = f" Only the pixels {group.column.where} count." if group.column.where else ""
    sets = listed(f"`{part.set.name}`" for part in group.suite.parts)
    return f"(the suite `{group.suite.name}`, on {sets}) {group.suite.sentence.removeprefix('This suite ')}{where}"


def pages(boards: Sequence[Board]) -> dict[Path, str]:
    """Return the text that each page should have. A page gives its own titles, and its own key to the marks."""
    texts = {name: as_markdown(replace(table, title="", notes=())) for name, table in named_tables(boards)}
    texts["suites"] = suites_text(boards)
    return {
        path: _PLACE.sub(lambda found: f"{found[1]}{texts[found[2]]}\n{found[3]}", path.read_text(encoding="utf-8"))
        for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    }


if __name__ == "__main__":
    for page, text in pages(load_boards([ROOT / "results"])).items():
        if text != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
            print(page.relative_to(ROOT))
