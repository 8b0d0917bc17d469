"""Which built-in method a name stands for: its options and its weights. Titles, marks and cards come from here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

from bokehbench.errors import BokehError, nearest
from bokehbench.methods.catalogue import STEP_OPTIONS, STEPS, Builtin, Network, Release, known_methods
from bokehbench.methods.target import Target
from bokehbench.protocol.method import Card

SWITCH = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


def is_builtin(text: str) -> bool:
    return text.partition(",")[0] in known_methods()


@dataclass(frozen=True)
class Variant:
    """A built-in method with its options and files. Its name is like "mpib,planes=16,mpi-net=0123abcd"."""

    spec: Builtin
    given: Mapping[str, Any] = field(default_factory=dict)  # options
    files: Mapping[str, str] = field(default_factory=dict)  # the start of the SHA-256 of each file that a user gave

    @classmethod
    def parse(cls, text: str) -> Self:
        name, *settings = text.split(",")
        spec = known_methods()[name]
        file_names = {file for network in spec.every_network for file in network.file_names}
        given, files = {}, {}
        for setting in settings:
            key, _, value = setting.partition("=")
            if key in file_names and re.fullmatch("[0-9a-f]{8}", value):
                files[key] = value
            else:
                given[key] = _option(spec, key, value)
        return cls(spec, given, files)

    def with_files(self, hashes: Mapping[str, str]) -> Self:
        """Return the variant that runs those of these files that hold its networks."""
        own = (file for network in self.spec.every_network for file in network.file_names if file in hashes)
        return replace(self, files={file: hashes[file][:8] for file in own})

    @property
    def authors_files(self) -> list[str]:
        return [file.name for network in self.spec.networks for file in network.authors if file.name in self.files]

    @property
    def release(self) -> Release | None:
        """Return the description of the authors' release, if this variant runs any of their files."""
        return self.spec.release if self.authors_files else None

    @property
    def defaults(self) -> dict[str, Any]:
        ours = {key: option.default for key, option in self.spec.every_option.items()}
        return ours | self.release.defaults if self.release else ours

    @property
    def options(self) -> dict[str, Any]:
        """Return the value of every option. Giving a network's weights switches it on."""
        options = self.defaults
        for network in self.spec.every_network:
            if self.files.keys() & network.file_names:
                options |= network.runs_with
        return options | dict(self.given)

    @property
    def functions(self) -> dict[str, Target]:
        """Return the options that name a user's function."""
        takers = [key for key, option in self.spec.options.items() if option.takes_function]
        return {key: Target.parse(self.options[key]) for key in takers if ":" in self.options[key]}

    @property
    def runs_users_code(self) -> bool:
        return self.spec.is_adapter or bool(self.functions)

    @property
    def changes(self) -> dict[str, str]:
        """Return the options that are not the defaults, as they are typed."""
        changed = {key: value for key, value in self.options.items() if value != self.defaults[key]}
        typed = {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in changed.items()}
        return typed | {key: target.short_name for key, target in self.functions.items()}

    @property
    def networks(self) -> list[Network]:
        """Return the networks that this variant runs, given its options."""
        return [network for network in self.spec.every_network if network.runs_with.items() <= self.options.items()]

    @property
    def shipped_networks(self) -> list[Network]:
        """Return the networks that run on weights that we trained, in whole or in part."""
        return [network for network in self.networks if network.name not in self.files and not self._replaced(network)]

    def _replaced(self, network: Network) -> bool:
        return bool(network.authors) and all(file.name in self.files for file in network.authors)

    @property
    def name(self) -> str:
        settings = [*self.changes.items(), *sorted(self.files.items())]
        return ",".join([self.spec.card.name, *(f"{key}={value}" for key, value in settings)])

    @property
    def has_authors_weights(self) -> bool:
        """Return whether the authors' files replace every network of the method itself."""
        own = [network for network in self.networks if network not in STEPS]
        return bool(own) and all(map(self._replaced, own))

    @property
    def is_stand_in(self) -> bool:
        """Return whether it bears other people's name, but is not their model as they released it."""
        return self.spec.retrained and not (self.has_authors_weights and not self.shipped_networks)

    @property
    def is_temporal(self) -> bool:
        return bool(self.options.get("temporal"))

    @property
    def saw_solid(self) -> bool:
        return any(self.spec.saw_solid or network in STEPS for network in self.shipped_networks)

    @property
    def title(self) -> str:
        """Return the variant's name in a paper, such as "MPIB (16 planes) + highlight recovery"."""
        words = {key: self.spec.every_option[key].words.format(value) for key, value in self.changes.items()}
        details = [text for key, text in words.items() if key not in STEP_OPTIONS]
        if self.files and not self.spec.is_adapter:
            details.append("authors' weights" if self.has_authors_weights else self._whose_files())
        own = f"{self.spec.title} ({', '.join(details)})" if details else self.spec.title
        return " + ".join([own, *(text for key, text in words.items() if key in STEP_OPTIONS)])

    def _whose_files(self) -> str:
        others = [f"{file} {start}" for file, start in self.files.items() if file not in self.authors_files]
        return ", ".join([*(f"the authors' {file}" for file in self.authors_files), *others])

    @property
    def card(self) -> Card:
        card = self.spec.card
        own = [network for network in self.networks if network not in STEPS]
        if self.release and self.has_authors_weights:
            whose = "their code" if self.spec.is_adapter else "our code"
            theirs = {
                "version": self.release.version,
                "description": f"{self.spec.title}: the authors' weights, run by {whose}.",
                "training_data": "the authors'",
                "apertures": False,
            }
            card = card.model_copy(update=theirs)
        elif self.spec.without_networks and not own:
            card = card.model_copy(
                update={
                    "description": f"{card.name} {self.spec.without_networks}: no network runs.",
                    "training_data": "",
                }
            )
        elif any(self.files.keys() & network.file_names for network in own):
            description = f"{card.name}, re-implemented, with other weights: {self._whose_files()}."
            card = card.model_copy(update={"description": description, "training_data": ""})
        steps = [step for step in STEPS if step in self.networks]
        description = card.description + "".join(f" Before it comes {STEP_OPTIONS[one.name].words}." for one in steps)
        if self.is_temporal:
            description += " Its inputs are steadied along the clip's estimated motion."
        later = {key: step.version for key, step in STEP_OPTIONS.items() if self.options.get(key) and step.version > 1}
        version = card.version + "".join(f"+{key}.{number}" for key, number in later.items())
        is_video = card.video or self.is_temporal
        return card.model_copy(update={"description": description, "version": version, "video": is_video})


@cache
def variant_of(row: str) -> Variant | None:
    """Return the variant that a stored row's name stands for, or None if this release has no such method or option."""
    try:
        return Variant.parse(row) if is_builtin(row) else None
    except BokehError:
        return None


def _option(spec: Builtin, key: str, value: str) -> Any:
    name = spec.card.name
    if key not in spec.every_option:
        raise BokehError(f"{name} has no option '{key}'; {nearest(key, spec.every_option)}")
    default = spec.every_option[key].default
    try:
        return SWITCH[value.lower()] if isinstance(default, bool) else type(default)(value)
    except (KeyError, ValueError):
        raise BokehError(f"{name}: cannot read {key}={value}; the default is {default}.") from None
