"""The site's own steps to submit, copied from its page and run on tiny stand-ins for the test sets."""

import html
import re
import shlex
import shutil
import subprocess
from dataclasses import replace

import click
import pytest

from bokehbench import Dataset, evaluate
from bokehbench.cli import score
from bokehbench.formats import shipped
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness.inputs import choose_track
from bokehbench.leaderboard.steps import entry_commands
from bokehbench.leaderboard.suites import SUITES
from bokehbench.protocol.tracks import Track
from helpers import ROOT, board, run

SOLID = {"size": 48, "scenes": 1, "rays": 8, "assets": "builtin", "meshes": "builtin", "blurs": (3.0,)}
LAMPS = {"lamp_points": 1, "lamp_radii": (0.3, 0.5), "sky_rays": 16}
LAYERED = {"size": 48, "scenes": 1, "rays": 16, "assets": "builtin", "foregrounds": 1, "blurs": (3.0,)}


def track_of(command):
    with click.Context(score.command) as context:
        score.command.parse_args(context, shlex.split(command)[2:])
        given = context.params
    return choose_track(disparity=given["disparity"], size=given["size"], given=given["given"]).track


@pytest.mark.parametrize("suite", SUITES, ids=lambda suite: suite.name)
def test_steps_fetch_each_sets_packs_and_score_it_on_its_suites_track(suite):
    commands = entry_commands(suite)
    scoring = [command for command in commands if command.startswith("bokehbench score")]
    assert [str(track_of(command)) for command in scoring] == [part.track for part in suite.parts]
    for part in suite.parts:
        recipe = RECIPES[part.set.name]
        assert {getattr(recipe, key) for key in recipe.sources} - {"builtin", ""} == set(part.set.packs)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """Return a folder like the repository, whose published boards are tiny and have the input's row."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setattr(shipped, "published_folder", lambda: tmp_path / "results")
    (tmp_path / "results").mkdir()
    (tmp_path / "results/times.csv").write_text("dataset_id,track,method,version\n")
    for suite in SUITES:
        parts = []
        for part in suite.parts:
            name, track = part.set.name, Track.parse(part.track)
            recipe = RECIPES[name]
            tiny = SOLID if hasattr(recipe, "meshes") else LAYERED
            tiny = tiny | {"frames": min(recipe.frames, 2)} | (LAMPS if hasattr(recipe, "lamp_points") else {})
            monkeypatch.setitem(
                RECIPES,
                name,
                recipe.changed(**{key: tiny[key] for key in tiny if key != "assets" or key in recipe.sources}),
            )
            run("generate", name, "--out", f"made/{name}")
            track = replace(track, size=track.size and 32)
            if not track.entry.has_source:  # the tests download no depth model
                evaluate(f"made/{name}", "identity", size=track.size, input=track.given, out="loose")
            known = part.set._replace(dataset_id=Dataset(f"made/{name}").manifest.dataset_id, scenes=1)
            parts.append(part._replace(set=known, track=str(track), scenes=None))
        monkeypatch.setitem(vars(suite), "parts", tuple(parts))
    run("pack", "loose", "--out", "results")
    return tmp_path


@pytest.mark.slow
def test_sites_steps_lead_through_validate_and_pack_to_a_ranked_row_in_each_suite(clone):
    def block(name):
        return html.unescape(re.search(rf'(?s)id="{name}".*?>?([^<>]*)</pre>', page)[1])

    def follow(name):
        commands = [shlex.split(line) for line in block(name).splitlines()]
        return "".join(run(*words[1:]) for words in commands if words[0] == "bokehbench" and words[1] != "assets")

    run("leaderboard", "results", "--out", "public")
    page = (clone / "public/index.html").read_text()
    assert "the train split" in page
    subprocess.run(block("start"), shell=True, check=True)
    (clone / "my.toml").write_text("\n".join([block("card"), *re.findall(r'class="card">(.*?)<', page)]))
    entered = [suite for suite in SUITES if "[depth]" not in block(f"enter-{suite.name}")]
    assert len(entered) == len(SUITES) - 1
    for suite in entered:
        follow(f"enter-{suite.name}")
    follow("see")
    assert "my-method" in (clone / "site/index.html").read_text()
    assert "Fit to submit: my-method" in follow("submit")
    rows = board("results").loc["my-method"]
    assert set(rows.status) == {"ranked"}
    assert sorted(rows.suite) == sorted(suite.name for suite in entered for _ in suite.parts)
