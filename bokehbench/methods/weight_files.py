"""What `--weights` names: which network each file holds, and which files a built-in method then runs on."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bokehbench.base.hashes import sha256
from bokehbench.errors import BokehError, some
from bokehbench.methods.catalogue import Builtin, known_methods, networks, shipped_weights
from bokehbench.methods.variant import Variant

_CHECKPOINTS = (".pth", ".pt", ".ckpt", ".pth.tar", ".pt.tar")
_OLD_TORCH_MAGIC = b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"  # after the pickle's protocol, before torch wrote zip files


def network_in(path: Path) -> str:
    """Return the name of the network in a file. Other people's have no header of ours, so their content tells."""
    from bokehbench.networks.weights import read_header

    if path.is_file():
        _refuse_failed_download(path)
        if _is_checkpoint(path):
            return _authors_file(path)
        for network in networks().values():
            if path.suffix.lower() in network.foreign_suffixes:
                return network.name
    return read_header(path).network


def _authors_file(path: Path) -> str:
    from bokehbench.networks.foreign import read_state, unwrapped

    stored = read_state(path)
    known = [file for spec in known_methods().values() for network in spec.networks for file in network.authors]
    for state in unwrapped(stored):
        for file in known:
            tensor = state.get(file.tensor)
            if tensor is not None and file.shape in ((), tensor.shape):
                return file.name
    raise BokehError(
        f"{path}: is none of the authors' files that we read ({', '.join(file.name for file in known)}); "
        f"its tensors are named {some(list(stored), 2)}."
    )


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


def _refuse_failed_download(path: Path) -> None:
    head = _head(path)
    if not head:
        raise BokehError(f"{path}: is empty; download it again.")
    if head.startswith(b"version https://git-lfs"):
        raise BokehError(f"{path}: is a git-lfs pointer, not the weights; run `git lfs pull` in its clone.")
    if re.match(rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|\?xml|!--)", head):
        raise BokehError(
            f"{path}: is a web page, not the weights. Google Drive and GitHub send one for a link to a file's page; "
            "download the file itself in a browser."
        )


def _is_named_as_checkpoint(path: Path) -> bool:
    return path.name.lower().endswith(_CHECKPOINTS)


def _is_checkpoint(path: Path) -> bool:
    """Return whether `torch.save` wrote a file, or its name says so. TorchScript looks alike, but holds code."""
    if path.suffix.lower() == ".safetensors":
        return False
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        members = {name.rpartition("/")[2] for name in archive.namelist()}
        if "data.pkl" in members:
            return "constants.pkl" not in members
    return _is_named_as_checkpoint(path) or _OLD_TORCH_MAGIC in _head(path)


def _in_folder(folder: Path) -> list[Path]:
    """A clone keeps them in `checkpoints`."""
    named = filter(_is_named_as_checkpoint, (*folder.glob("[!.]*"), *folder.glob("checkpoints/[!.]*")))
    found = [path for path in named if path.is_file() and _is_checkpoint(path)]
    if not found:
        raise BokehError(f"{folder}: holds no checkpoint ({', '.join(_CHECKPOINTS)}); name another, or the files.")
    return sorted(found)


def checked_files(given: Sequence[Path], specs: Sequence[Builtin]) -> list[Path]:
    """Return the weight files that a user gave. A folder stands for the checkpoints in it."""
    wanted = {file for spec in specs for network in spec.every_network for file in network.file_names}
    found: dict[str, Path] = {}
    for path in (path for one in given for path in (_in_folder(one) if one.is_dir() else [one])):
        network = network_in(path)
        if network not in wanted:
            raise BokehError(f"{path}: holds {network} weights, which fit no method named here.")
        if network in found:
            raise BokehError(f"{found[network]} and {path}: {network} weights are given twice; name one of the files.")
        found[network] = path
    return list(found.values())


def files_of(named: Variant, weights: Sequence[Path]) -> tuple[Variant, dict[str, Path]]:
    """Return the variant that runs these files, and the file of each of its networks, shipped ones too."""
    given = {network_in(path): path for path in weights}
    variant = named.with_files({file: sha256(path) for file, path in given.items()})
    if lacking := sorted(named.files.items() - variant.files.items()):
        raise BokehError(f"{named.name}: give --weights with the files of {some([file for file, _ in lacking])}.")
    _check_release_is_whole(variant)
    paths = {network.name: shipped_weights(network.name) for network in variant.shipped_networks}
    for network in variant.spec.every_network:
        own = {file: given[file] for file in network.file_names if file in given}
        if own and network not in variant.networks:
            raise BokehError(
                f"{some(list(own.values()))}: {variant.name} does not run it; drop the option or the file."
            )
        if network.authors and len(own) == len(network.file_names):
            raise BokehError(f"{own[network.name]}: the authors' files replace all of it; drop it, or one of them.")
        paths |= own
    return variant, paths


def _check_release_is_whole(variant: Variant) -> None:
    spec = variant.spec
    if not (spec.is_adapter or (variant.release and variant.release.all_or_none)):
        return
    missing = [file.name for network in variant.shipped_networks for file in network.authors]
    if missing:
        raise BokehError(f"{spec.card.name} lacks the authors' {some(missing)}; give it with --weights.")
