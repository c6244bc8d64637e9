"""Reading a YAML file of settings, as people and their editors write one."""

from pathlib import Path
from typing import Any

import yaml

from grammar_torch.errors import ConfigError
from grammar_torch.storage import PathLike


def read_config(path: PathLike) -> dict[str, Any]:
    try:
        stored = yaml.load(Path(path).read_bytes(), Loader=_NoRepeats)
    except OSError as error:
        raise ConfigError(f"{error.strerror}. Give the path of a YAML file.") from error
    except yaml.YAMLError as error:
        raise ConfigError(f"not valid YAML ({' '.join(str(error).split())}). Mend it.") from error
    if not isinstance(stored, dict | None):
        raise ConfigError("expected lines of `setting: value`.")
    return stored or {}


class _NoRepeats(yaml.SafeLoader):
    """PyYAML would silently keep the last of two equal keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise ConfigError(
                    f"line {key.start_mark.line + 1} sets {key.value} again. Drop one."
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)
