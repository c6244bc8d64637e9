"""Names on the Hugging Face Hub, with their commits. `NAME@REVISION` names one revision."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

logger = logging.getLogger(__name__)

Loaded = TypeVar("Loaded")

_COMMIT = re.compile(r"[0-9a-f]{40}")


def split_name(name: str) -> tuple[str, str | None]:
    """Return the repository or folder that `name` gives, and its revision if it has one."""
    repository, _, revision = name.partition("@")
    return (name, None) if is_folder(name) else (repository, revision or None)


def is_folder(name: str) -> bool:
    """Return whether `name` is a folder, or could only be the path of one."""
    return name.startswith(".") or Path(name).is_absolute() or Path(name).is_dir()


def load_commit(name: str, load: Callable[..., Loaded]) -> tuple[Loaded, str]:
    """Call `load` as one would `from_pretrained`, and say so first if that is to download weights.

    Returns:
        Its result, and `NAME@COMMIT` for what was loaded. A folder keeps its name.
    """
    from transformers.utils import cached_file

    if is_folder(name):
        if not Path(name).is_dir():
            raise ValueError("there is no such folder")
        return load(name), name
    repository, revision = split_name(name)
    cached = cached_commits(repository)
    if revision and _COMMIT.fullmatch(revision):
        if revision in cached:
            with suppress(OSError):  # The cache may hold only a part.
                return load(repository, revision=revision, local_files_only=True), name
        _announce_download(name)
        return load(repository, revision=revision), name
    if not cached:
        _announce_download(name)
    commit = Path(cached_file(repository, "config.json", revision=revision)).parent.name
    if cached and commit not in cached:
        _announce_download(name)
    return load(repository, revision=revision), f"{repository}@{commit}"


def cached_commits(repository: str) -> list[str]:
    """Return the commits whose weights are on this machine, the latest download first."""
    try:
        from huggingface_hub import constants
    except ImportError:  # Loading will say what to install.
        return []
    folder = Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}", "snapshots")
    weights = [path for path in folder.glob("*/*") if path.suffix in (".safetensors", ".bin")]
    weights.sort(key=lambda path: path.lstat().st_mtime, reverse=True)
    return list(dict.fromkeys(path.parent.name for path in weights))


def _announce_download(name: str) -> None:
    """Log at the level of a warning, since a script shows nothing less."""
    from huggingface_hub import constants

    if not constants.HF_HUB_OFFLINE:
        logger.warning(
            f"Downloading the encoder {name!r} from {constants.ENDPOINT}. "
            "HF_HUB_OFFLINE=1 forbids downloads."
        )
