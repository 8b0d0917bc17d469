"""The short table that `score` ends with."""

from bokehbench.harness.scoring import Scored
from bokehbench.leaderboard.boards import board_of
from bokehbench.leaderboard.contenders import Contender
from bokehbench.leaderboard.notes import row_notes
from bokehbench.leaderboard.table import Cell, Table, TableColumn
from bokehbench.leaderboard.views import name_cell, score_column
from bokehbench.leaderboard.writers import as_text


def means_table(scored: Scored) -> str:
    """Return the means as the leaderboard takes them: within each scene, and then over the scenes."""
    board = board_of([Contender.of(run) for run in scored.runs], scored.scenes, scored.columns)
    names = [one.name for one in board.standings]
    columns = [
        TableColumn(board.label, [name_cell(one) for one in board.standings], is_text=True),
        TableColumn("Images", [Cell(f"{len(one.rows)} of {board.images}") for one in board.standings]),
        *(score_column(board, column, names) for column in board.columns),
    ]
    return as_text(Table(columns, notes=row_notes(board.standings)))
