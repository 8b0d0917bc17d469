"""Libraries of pictures and meshes, as they are published and as tools save them."""

import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
import trimesh
from PIL import Image, ImageCms

from bokehbench import BokehError, Dataset, images
from bokehbench.generator import assets
from bokehbench.generator.library import meshes, pictures
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipe_keys import SOLID_TEST_SEEDS, SolidRecipe
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.solid.assets import load_meshes
from helpers import disc, refused, run, texture

SPLITS = ("fit", "validation", "test")
HARD = np.uint8(255) * (disc(48, 64, 30, 24, 14).numpy() > 0.5)
SOFT = np.uint8(np.rint(255 * ((18 - np.hypot(*(np.indices((48, 64)).T - (24, 30)).T)) / 6).clip(0, 1)))


def colour(number):
    return np.random.default_rng(number).integers(0, 256, (48, 64, 3), np.uint8)


def save(path, samples, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (samples if isinstance(samples, Image.Image) else Image.fromarray(samples)).save(path, **options)


def fill(folder, numbers, alpha=None):
    for number in numbers:
        save(folder / f"{number}.png", colour(number) if alpha is None else np.dstack([colour(number), alpha]))


def backgrounds(folder, split, **options):
    return {asset.name for asset in assets.load_backgrounds(str(folder), split, **options)}


def cutouts(folder, split="train", **options):
    return assets.load_assets("builtin", split, cutouts=str(folder), **{"folder_split": "train"} | options).foregrounds


def only_cutout(folder):
    (asset,) = cutouts(folder)
    return np.asarray(assets.cutout(asset, 64))


@pytest.mark.parametrize(
    ("train", "test"),
    [("train", "testval"), ("Train", "Test"), ("train", "val"), ("train", "validation"), ("train2017", "val2017")],
)
def test_own_split_is_kept(tmp_path, train, test):
    fill(tmp_path / train, range(12))
    fill(tmp_path / test, range(12, 20))
    assert backgrounds(tmp_path, "train") == {f"{train}/{number}.png" for number in range(12)}
    assert backgrounds(tmp_path, "test") == {f"{test}/{number}.png" for number in range(12, 20)}
    with pytest.raises(BokehError, match="keep them for testing"):
        backgrounds(tmp_path / test, "train")


def test_own_validation_folder_is_neither_trained_nor_tested_on(tmp_path):
    for number, name in enumerate(("train", "val", "test")):
        fill(tmp_path / name / "bg", range(9 * number, 9 * number + 9))
    found = [sorted(name.split("/")[0] for name in backgrounds(tmp_path, split)) for split in ("train", *SPLITS)]
    assert found == [9 * [name] for name in ("train", "train", "val", "test")]


def test_folder_of_railway_trains_is_no_split(tmp_path):
    fill(tmp_path / "train", range(20))
    fill(tmp_path / "test_tube", range(20, 22))
    assert any(name.startswith("train/") for name in backgrounds(tmp_path, "test"))


def test_whole_folder_may_be_for_one_split_beside_a_library_with_its_own(tmp_path):
    fill(tmp_path / "scenery/train", range(3))
    fill(tmp_path / "scenery/testval", range(3, 5))
    fill(tmp_path / "people", range(12), SOFT)
    job = "generate", "mini", "--assets", tmp_path / "scenery", "--cutouts", tmp_path / "people", "--size", 32
    run(*job, "--folder-split", "test", "--scenes", 1, "--out", tmp_path / "set")
    card = (tmp_path / "set/README.md").read_text()
    assert (card.count(assets.USERS_CREDIT), card.count("testval")) == (14, 2)
    assert "--folder-split test" in Dataset(tmp_path / "set").manifest.repair
    assert "keep them for training" in refused(*job, "--folder-split", "train", "--out", tmp_path / "other")


@pytest.mark.parametrize(
    "files",
    [
        {"train/original/a.png": "mixed", "train/fg/a.png": "colour", "train/mask/a.png": "matte"}
        | {"train/bg/a.png": "mixed", "train/trimap/a.png": "mixed"},
        {"P3M-500-P/blurred_image/a.bmp": "colour", "P3M-500-P/mask/a.png": "matte"},
        {"fgr/0000/00000.png": "colour", "pha/0000/00000.png": "matte"},
        {"7/rgb.png": "colour", "7/alpha.png": "matte"},
        {"a.bmp": "colour", "a_alpha.png": "matte"},
    ],
    ids=["AM-2k", "P3M-10k", "VideoMatte240K", "a folder each", "beside"],
)
def test_matting_sets_are_read_where_they_lie(tmp_path, files, caplog):
    fill(tmp_path / "clean", [0], SOFT)
    for name, content in files.items():
        save(tmp_path / "set" / name, {"colour": colour(0), "mixed": colour(1), "matte": SOFT}[content])
    assert np.array_equal(only_cutout(tmp_path / "set"), only_cutout(tmp_path / "clean"))
    assert "skipped" not in caplog.text


def test_frames_of_one_video_stay_in_one_split(tmp_path):
    for clip, frame in itertools.product(range(12), range(2)):
        save(tmp_path / f"fgr/{clip:04}/{frame:05}.png", colour(2 * clip + frame))
        save(tmp_path / f"pha/{clip:04}/{frame:05}.png", SOFT)
    clips = [{asset.path.parent for asset in cutouts(tmp_path, split, folder_split="auto")} for split in SPLITS]
    assert sum(map(len, clips)) == 12


def test_copy_with_other_metadata_is_never_in_another_split(tmp_path):
    turned = Image.Exif()
    turned[274] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for number in range(16):
        save(tmp_path / f"{number}/plain.jpg", colour(number))
        save(tmp_path / f"{number}/tagged.jpg", colour(number), comment="mine", exif=turned, icc_profile=profile)
        save(tmp_path / f"{number}/lossless.png", Image.open(tmp_path / f"{number}/plain.jpg"))
    shown = [{name.split("/")[0] for name in backgrounds(tmp_path, split)} for split in SPLITS]
    assert sum(map(len, shown)) == len(set.union(*shown)) == 16


def test_copy_of_a_test_picture_is_left_out_of_a_librarys_own_train_folder(tmp_path, caplog):
    fill(tmp_path / "train", range(4))
    fill(tmp_path / "test", [3, 4])
    assert backgrounds(tmp_path, "train") == {f"train/{number}.png" for number in range(3)}
    assert "train/3.png: left out" in caplog.text


def test_added_pictures_move_no_other(tmp_path):
    fill(tmp_path, range(20))
    before = [backgrounds(tmp_path, split) for split in SPLITS]
    fill(tmp_path, range(20, 27))
    assert all(names <= backgrounds(tmp_path, split) for names, split in zip(before, SPLITS))


def in_palette(labels):
    picture = Image.fromarray(labels)
    picture.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0])
    return picture


SPECKS = np.uint8(np.random.default_rng(0).random((48, 64)) < 0.02) * 2
SPECKS[1, 62] = 40
TWO_LABELS = np.uint8(HARD // 255 * (1 + (np.arange(64) > 30)))


@pytest.mark.parametrize(
    ("clean", "saved"),
    [
        (HARD, HARD // 255),
        (HARD, np.uint16(HARD // 255)),
        (HARD, TWO_LABELS),
        (HARD, in_palette(TWO_LABELS)),
        (HARD, Image.fromarray(HARD > 0)),
        (HARD, np.maximum(HARD, SPECKS)),
        (SOFT, np.maximum(SOFT, SPECKS)),
        (SOFT, np.uint16(SOFT)),
        (SOFT, np.uint16(SOFT) * 257),
        (SOFT, Image.fromarray(SOFT).convert("P")),
    ],
)
def test_matte_as_tools_save_it_gives_the_clean_cutout(tmp_path, clean, saved):
    fill(tmp_path / "clean", [0], clean)
    fill(tmp_path / "tool", [0])
    save(tmp_path / "tool/0_alpha.png", saved)
    assert np.array_equal(only_cutout(tmp_path / "tool"), only_cutout(tmp_path / "clean"))


@pytest.mark.parametrize(
    ("matte", "cause"),
    [
        (255 - SOFT, "mark the background"),
        (np.uint8(np.where(SOFT % 255, 128, SOFT)), "trimap"),
        (np.uint8(np.where(SOFT > 100, 15, np.where(SOFT, 255, 0))), "pixels to ignore"),
        (colour(1), "in colour"),
        (SOFT[1:], "size differs"),
    ],
)
def test_ambiguous_matte_is_refused_by_name(tmp_path, matte, cause):
    fill(tmp_path, [0])
    save(tmp_path / "0_alpha.png", matte)
    with pytest.raises(BokehError, match=f"0_alpha.png: .*{cause}"):
        cutouts(tmp_path)


@pytest.mark.parametrize("brightness", [1, 0.15])
@pytest.mark.parametrize("premultiplied", [False, True])
def test_colour_saved_as_jpeg_has_no_fringe_whether_or_not_it_was_premultiplied(tmp_path, premultiplied, brightness):
    fur = brightness * (images.to_array(texture(48, 64, grain=3)) / 2 + 100)
    save(tmp_path / "0.jpg", np.uint8(fur * (SOFT[..., None] / 255 if premultiplied else 1)), quality=85)
    save(tmp_path / "0_alpha.png", SOFT)
    (asset,) = cutouts(tmp_path)
    rim = (SOFT > 60) & (SOFT < 200)
    read = images.read_cutout(asset.path, asset.matte, asset.premultiplied)
    assert read[rim][:, :3].mean() == pytest.approx(fur[rim].mean(), rel=0.1)


def test_cutouts_that_can_never_be_placed_are_named_and_never_replaced(tmp_path, caplog):
    recipe = RECIPES["train"].changed(assets="builtin", cutouts=str(tmp_path), folder_split="train", size=32)
    fill(tmp_path, [0], SOFT // 3)
    fill(tmp_path, [1], np.uint8(255 * np.eye(48, 64)))
    with pytest.raises(BokehError, match=r"0\.png, 1\.png can never be placed"):
        scene_maker(recipe)
    fill(tmp_path, [2], SOFT)
    assert [asset.name for asset in scene_maker(recipe).assets.foregrounds] == ["2.png"]
    assert "can never be placed" in caplog.text


def test_cutouts_that_seldom_fit_are_not_crowded_out_by_made_shapes(tmp_path):
    bar = np.zeros((48, 64), np.uint8)
    bar[20:24, 2:62] = 255
    fill(tmp_path, [0], bar)
    recipe = RECIPES["train"].changed(assets="builtin", cutouts=str(tmp_path), folder_split="train", size=32)
    maker = scene_maker(recipe.changed(foregrounds=1, procedural=0.2))
    assert sum(maker.draw(index).meta.assets[0] == "0.png" for index in range(20)) >= 14


def test_matte_of_a_photo_that_exif_turns_is_turned_with_it_or_refused(tmp_path):
    save(tmp_path / "0_alpha.png", SOFT)

    def alpha_at(orientation):
        tag = Image.Exif()
        tag[274] = orientation
        save(tmp_path / "0.jpg", colour(0), exif=tag)
        return images.read_cutout(tmp_path / "0.jpg", tmp_path / "0_alpha.png")[..., 3]

    assert np.array_equal(alpha_at(0), SOFT)
    assert np.array_equal(alpha_at(6), np.rot90(SOFT, -1))
    with pytest.raises(BokehError, match="may not line up"):
        alpha_at(3)


def test_damaged_pictures_of_any_split_are_named_before_any_work(tmp_path):
    fill(tmp_path / "bg/train", range(3))
    for name in ("train/cut.jpg", "test/cut.png"):
        save(tmp_path / "bg" / name, colour(9))
        (tmp_path / "bg" / name).write_bytes((tmp_path / "bg" / name).read_bytes()[:1500])
    said = refused("generate", "train", "--assets", tmp_path, "--cutouts", "builtin", "--out", tmp_path / "set")
    assert "cut.jpg: damaged" in said and "cut.png: damaged" in said
    assert not (tmp_path / "set").exists()


@pytest.fixture
def decoded(tmp_path, monkeypatch):
    """Return the names of the backgrounds that have been examined, in a folder of 12 with a cache of its own."""
    monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / "cache"))
    fill(tmp_path / "bg", range(12))
    names, examine = [], pictures._background_facts
    monkeypatch.setattr(pictures, "_background_facts", lambda file: names.append(file.path.name) or examine(file))
    return names


def test_each_file_is_examined_once_until_it_changes(tmp_path, decoded):
    with ThreadPoolExecutor(3) as ranks:
        first, *others = ranks.map(lambda _: assets.load_backgrounds(str(tmp_path), "train"), range(3))
    assert others == [first, first] and len(decoded) == 12
    save(tmp_path / "bg/3.png", colour(99))
    backgrounds(tmp_path, "test")
    assert decoded[12:] == ["3.png"]


def test_examination_that_was_killed_goes_on(tmp_path, decoded):
    whole = backgrounds(tmp_path, "train")
    (notes,) = tmp_path.glob("cache/library/*.jsonl")
    notes.write_bytes(notes.read_bytes()[: -len(notes.read_bytes()) // 8])  # a line and a half are lost
    assert backgrounds(tmp_path, "train") == backgrounds(tmp_path, "train") == whole
    assert len(decoded) == 14


def test_cache_that_cannot_be_written_costs_only_time(tmp_path, decoded, caplog):
    whole = backgrounds(tmp_path, "train")
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert backgrounds(tmp_path, "train") == whole
    assert "BOKEHBENCH_CACHE" in caplog.text


def test_sheet_tells_apart_names_that_differ_only_in_an_accent(tmp_path):
    sheets = []
    for name in ("é", "ż"):
        fill(tmp_path / name, [0])
        next((tmp_path / name).iterdir()).rename(tmp_path / name / f"{name}.png")
        run("assets", "preview", tmp_path / name, "--out", tmp_path / "sheet.png")
        sheets.append((tmp_path / "sheet.png").read_bytes())
    assert sheets[0] != sheets[1]


def test_preview_shows_pictures_and_cutouts_with_their_splits_and_faults(tmp_path):
    fill(tmp_path / "bg/train", range(3))
    fill(tmp_path / "bg/test", [3])
    fill(tmp_path / "fg", [4], SOFT)
    fill(tmp_path / "fg", [5])
    (tmp_path / "fg/6.png").write_text("")
    said = run("assets", "preview", tmp_path, "--folder-split", "test", "--out", tmp_path / "sheet.png")
    for line in ("bg/test/3.png: background, test split", "fg/4.png: cut-out, test split", "fg/6.png: cannot be read"):
        assert line in said
    assert "Backgrounds: 2 fit, 1 validation, 1 test\nCut-outs: 0 fit, 0 validation, 1 test, 2 not used" in said
    assert images.read_photo(tmp_path / "sheet.png").shape[2] > 6 * 256
    assert "would become one" in refused("assets", "preview", tmp_path / "bg", "--out", tmp_path / "bg/sheet.png")


def test_meshes_keep_their_own_split_and_their_copies_together_and_are_read_once(tmp_path):
    for number, sides in enumerate(np.random.default_rng(0).uniform(0.5, 1, (5, 3))):
        text = trimesh.creation.box(sides).export(file_type="obj")
        for folder in ("train", "test") if number == 0 else ("train",):
            (tmp_path / folder).mkdir(exist_ok=True)
            (tmp_path / folder / f"{number}.obj").write_text(f"# for {folder}\n{text}")
    recipe = RECIPES["mini-solid"].changed(meshes=str(tmp_path))
    with patch.object(meshes, "read_mesh", wraps=meshes.read_mesh) as reader:
        train, test = ({mesh.path for mesh in load_meshes(recipe.changed(split=split))} for split in ("train", "test"))
    assert test == {tmp_path / "test/0.obj"}
    assert train == {tmp_path / f"train/{number}.obj" for number in range(1, 5)}
    assert reader.call_count == 6


def test_no_other_split_gets_a_test_sets_cameras_and_gardens():
    solid = [recipe for recipe in RECIPES.values() if isinstance(recipe, SolidRecipe)]
    assert {recipe.seed for recipe in solid if recipe.split == "test"} == set(SOLID_TEST_SEEDS)
    test = RECIPES["mini-solid"].changed(size=32, objects=(3, 3))
    recipes = test, test.changed(split="fit"), test.changed(split="train", seed=5).changed(seed=test.seed)
    tested, *trained = (scene_maker(recipe).draw(0).meta.lenses[-1].focus for recipe in recipes)
    assert tested not in trained  # the backdrop's disparity, which is drawn with the camera
    assert RECIPES["train-lights"].changed(seed=RECIPES["test-lights"].seed).seed not in SOLID_TEST_SEEDS
