"""What a run leaves for people: the loss log, its plot and the model card."""

import csv
import io
from pathlib import Path

from matplotlib.figure import Figure

from bokehbench.base import files
from bokehbench.base.markup import markdown
from bokehbench.networks.weights import Header


def write_report(out: Path, header: Header, parameters: int, differences: str) -> None:
    run, text = header.training, io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([("step", "loss", "validation_psnr"), *run["log"]])
    files.write(out / "loss.csv", text.getvalue())

    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    validated = [row for row in run["log"] if row[2] is not None]
    left.plot([row[0] for row in run["log"]], [row[1] for row in run["log"]])
    right.plot([row[0] for row in validated], [row[2] for row in validated], marker="o")
    left.set(xlabel="step", ylabel="training loss")
    right.set(xlabel="step", ylabel="validation PSNR (dB)")
    with files.atomic(out / "loss.png") as file:
        figure.savefig(file, format="png", dpi=100)

    facts = {
        "Preset": f"{header.preset}, {parameters:,} parameters",
        "Started from": run.get("start"),
        "Built on": run.get("built_on"),
        "Command": run["command"],
        "Data": run["data"],
        "Steps": f"{header.steps:,}, batch {run['batch']}",
        "Hardware": run["hardware"],
        "Precision": run["precision"],
        "Processor time": f"{run['cpu_seconds'] / 60:.0f} min, in {run['seconds'] / 60:.0f} min of wall time",
        "Validation": f"{validated[-1][2]:.2f} dB PSNR on training-size crops of {run['validation']}",
    }
    rows = "\n".join(f"| {name} | {markdown(value)} |" for name, value in facts.items() if value)
    note = differences if header.preset == "compact" else "The sizes are the published ones; the data is ours."
    card = f"# {header.network}\n\nTrained by bokehbench: these are not the authors' weights.\n\n| | |\n|---|---|\n"
    files.write(out / f"{header.network}.md", f"{card}{rows}\n\n## Differences from the paper\n\n{note}\n")
