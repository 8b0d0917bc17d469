"""Recipes: typed, versioned descriptions of a set of scenes (docs/datasets.md)."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bokehbench.base.records import Record, check_version, read_table
from bokehbench.errors import BokehError, nearest
from bokehbench.lens import MAX_RADIUS_PX

RECIPE_VERSION = 1
Share = Annotated[float, Field(ge=0, le=1)]
Blur = Annotated[float, Field(ge=0, le=MAX_RADIUS_PX)]
Gamma = Annotated[float, Field(ge=0.1, le=8)]
Span = Annotated[float, Field(ge=0.1, le=3)]
Split = Literal["train", "test", "fit", "validation"]


class Recipe(Record):
    format_version: int = RECIPE_VERSION
    name: Annotated[str, Field(min_length=1, max_length=100)]
    scenes: Annotated[int, Field(ge=1, le=10**6, strict=True)] = 100
    size: Annotated[int, Field(ge=16, le=4096, strict=True)] = 1024
    seed: Annotated[int, Field(ge=0, lt=2**63, strict=True)] = 0
    rays: Annotated[int, Field(ge=1, le=10**6, strict=True)] = 2500
    assets: str = "photos"
    split: Split = "test"
    foregrounds: Annotated[int, Field(ge=1, le=7, strict=True)] = 3
    span: tuple[Span, Span] = (0.45, 0.8)  # a cut-out's long side, as a share of the frame
    procedural: Share = 0.0  # the share of cut-outs that are procedural mattes
    slant: Literal["flat", "slanted", "mixed"] = "flat"
    tilt: Share = 1.0  # how much of its disparity interval a slanted layer may cross
    blurs: Annotated[tuple[Blur, ...], Field(min_length=1, max_length=12)] = (20.0, 40.0, 60.0, 80.0)
    random_lenses: Annotated[int, Field(ge=0, le=100, strict=True)] = 0  # 0: each blur on each layer
    focus_on_layer: Share = 0.0  # the share of random lenses that focus on a layer
    gamma: tuple[Gamma, Gamma] = (2.2, 2.2)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("span", "gamma"):
            if getattr(self, key)[0] > getattr(self, key)[1]:
                raise ValueError(f"{key}: give the lower bound first")
        if self.slant != "flat" and max(self.blurs) * self.tilt > 0.5 * (self.size - 1) * (self.foregrounds + 1):
            raise ValueError("rays would graze the slanted layers; lower blurs or tilt")
        return self

    @property
    def lenses(self) -> int:
        return self.random_lenses or len(self.blurs) * (self.foregrounds + 1)

    def changed(self, **changes: object) -> "Recipe":
        """This recipe with the changes that are not None. Blur scales with size, so scenes look the same."""
        values: dict[str, Any] = self.model_dump() | {key: value for key, value in changes.items() if value is not None}
        if "blurs" not in changes:
            values["blurs"] = [blur * values["size"] / self.size for blur in self.blurs]
        return Recipe.parse(values, f"recipe {self.name}")


_TRAIN = Recipe(
    name="train",
    scenes=20_000,
    size=256,
    seed=1,
    split="train",
    foregrounds=2,
    procedural=0.4,
    slant="mixed",
    blurs=(0.0, 32.0),
    random_lenses=1,
    gamma=(1.0, 4.0),
)
# What the shipped networks learn from: 256 px windows on scenes like the test sets' but of other pictures.
_COMPACT = _TRAIN.changed(
    name="train-compact",
    scenes=1600,
    rays=900,
    split="fit",
    foregrounds=3,
    span=(0.5, 1.4),
    procedural=0.3,
    tilt=0.4,
    blurs=(6.0, 44.0),
    random_lenses=4,
    focus_on_layer=0.8,
    gamma=(2.2, 2.2),
)
RECIPES = {
    recipe.name: recipe
    for recipe in (
        Recipe(name="test-constant"),
        Recipe(name="test-varying", slant="slanted"),
        _TRAIN,
        Recipe(name="mini", scenes=4, size=256, assets="builtin", slant="mixed", blurs=(5.0, 10.0, 15.0, 20.0)),
        _COMPACT,
        _COMPACT.changed(name="validation-compact", scenes=48, seed=3, split="validation"),
        Recipe(name="validation", scenes=8, seed=2, split="validation", slant="mixed", blurs=(30.0, 70.0)),
    )
}


def load_recipe(name: str) -> Recipe:
    """A built-in recipe, or a TOML file. Its `base` key names a built-in one to start from."""
    if name in RECIPES:
        return RECIPES[name]
    path = Path(name)
    if not path.is_file():
        raise BokehError(f"'{name}' is neither a recipe nor a TOML file; {nearest(name, RECIPES)}")
    values = read_table(path, "TOML")
    if not values:
        raise BokehError(f'{path}: sets nothing; give at least one key, such as base = "mini".')
    check_version(path, values.get("format_version", RECIPE_VERSION), RECIPE_VERSION)
    base = str(values.pop("base", "test-constant"))
    if base not in RECIPES:
        raise BokehError(f"{path}: unknown base '{base}'; {nearest(base, RECIPES)}")
    if isinstance(values.get("assets"), str) and values["assets"] not in ("builtin", "photos"):
        values["assets"] = str(path.parent / values["assets"])
    recipe = Recipe.parse(RECIPES[base].model_dump() | {"name": path.stem} | values, path)
    if "blurs" not in values:
        recipe = recipe.changed(blurs=RECIPES[base].changed(size=recipe.size).blurs)
    return recipe
