"""Frozen, typed records, and reading them from TOML and JSON with errors that users can act on."""

import json
import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from bokehbench.base import files
from bokehbench.errors import BokehError, nearest


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError as error:
        raise BokehError(f"{path}: is not UTF-8 text; save it as UTF-8.") from error


def read_table(path: Path, language: str) -> dict[str, Any]:
    """Return the top-level table of a file in `language`, "TOML" or "JSON"."""
    if path.stat().st_size > 64 * 2**20:
        raise BokehError(f"{path}: over the limit of 64 MB for a {language} file; is it the right file?")
    return parse_table(read_text(path), language, path)


def parse_table(text: str, language: str, source: object) -> dict[str, Any]:
    try:
        table = tomllib.loads(text) if language == "TOML" else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BokehError(f"{source}: not valid {language} ({error}); mend or replace the file.") from error
    if not isinstance(table, dict):
        raise BokehError(f"{source}: expected a {language} object; is it the right file?")
    return table


def check_version(source: object, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise BokehError(f"{source}: has no valid format version, so bokehbench did not write it.")
    if found > newest:
        raise BokehError(
            f"{source}: format version {found} is newer than this release reads ({newest}); "
            "run `git pull && pip install --upgrade .` in the bokehbench clone."
        )


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: dict[str, Any], source: object) -> Self:
        for key in sorted(values.keys() - cls.model_fields.keys()):
            raise BokehError(f"{source}: unknown key '{key}'; {nearest(key, cls.model_fields)}")
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"]))
            message = first["msg"].removeprefix("Value error, ")
            raise BokehError(f"{source}: {key + ': ' if key else ''}{message}.") from error

    @classmethod
    def parse_versioned(cls, values: dict[str, Any], source: object) -> Self:
        """Parse a record whose `format_version` field defaults to the newest version."""
        check_version(source, values.get("format_version"), cls.model_fields["format_version"].default)
        return cls.parse({key: value for key, value in values.items() if key != "format_version"}, source)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse_versioned(read_table(path, "JSON"), path)

    def save(self, path: Path, indent: int | None = 1) -> None:
        files.write(path, self.model_dump_json(indent=indent) + "\n")
