"""Frozen, typed records, and reading them from TOML and JSON with errors that users can act on."""

import codecs
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_serializer

from bokehbench.base import files
from bokehbench.errors import BokehError, nearest


def read_text(path: Path) -> str:
    if path.stat().st_size > 64 * 2**20:
        raise BokehError(f"{path}: over the limit of 64 MB for a text file; is it the right file?")
    return decode_text(path.read_bytes(), path)


def decode_text(data: bytes, source: object) -> str:
    """UTF-8, or the encoding that a byte-order mark declares. Any line ending."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BokehError(f"{source}: line {line} is not UTF-8 or UTF-16 text; save it as UTF-8.") from error


def read_table(path: Path, language: str) -> dict[str, Any]:
    """The top-level table of a file in `language`, "TOML" or "JSON"."""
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
    # The format version that brought each later field. Such a field is not written while it holds its default, and a
    # record is written in the oldest version that can hold it. So old ids, bytes and readers are not disturbed.
    added_in: ClassVar[dict[str, int]] = {}

    def oldest_version(self) -> int:
        own = [version for key, version in self.added_in.items() if not self._holds_default(key)]
        values = [one for value in self.__dict__.values() for one in (value if isinstance(value, tuple) else [value])]
        return max([1, *own, *(value.oldest_version() for value in values if isinstance(value, Record))])

    def _holds_default(self, key: str) -> bool:
        return getattr(self, key) == type(self).model_fields[key].default

    @model_serializer(mode="wrap")
    def _in_oldest_version(self, fields: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        values = {
            key: value for key, value in fields(self).items() if not (key in self.added_in and self._holds_default(key))
        }
        if "format_version" in values:
            values["format_version"] = self.oldest_version()
        return values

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
        """For a record whose `format_version` field defaults to the newest version."""
        check_version(source, values.get("format_version"), cls.model_fields["format_version"].default)
        return cls.parse(values, source)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse_versioned(read_table(path, "JSON"), path)

    def save(self, path: Path, indent: int | None = 1) -> None:
        files.write(path, self.model_dump_json(indent=indent) + "\n")
