"""The short table that `score` ends with."""

from bokehbench.formats.gaps import Standard, find_gaps
from bokehbench.harness.scoring import Scored
from bokehbench.leaderboard import text
from bokehbench.leaderboard.boards import scene_means
from bokehbench.leaderboard.suites import set_name
from bokehbench.measures import in_order


def means_table(scored: Scored) -> str:
    """Averaged as on the leaderboard: within each scene, and then over the scenes."""
    columns, records = in_order(scored.columns), [run.record for run in scored.runs]
    tables = [table[table.scene < scored.scenes] for table in (run.table(columns) for run in scored.runs)]
    standard, rows = Standard.of(records, tables, scored.scenes, columns), []
    for record, table in zip(records, tables):
        means = scene_means(table, columns, find_gaps(record, table, standard)).mean()
        figures = [text.figure(means[column.name], column) for column in columns]
        rows.append([record.method, f"{len(table)} of {len(record.images(scored.scenes))}", *figures])
    head = [set_name(records[0].dataset, records[0].dataset_id), "Images", *(column.heading for column in columns)]
    return text.markdown_table(head, rows)
