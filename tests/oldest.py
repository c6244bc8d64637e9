"""Install the oldest version that pyproject.toml allows of each dependency, and use the package.

`make test-oldest` runs this. It needs only the standard library, and leaves nothing behind.
"""

import argparse
import os
import re
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
TREES = "import grammar_torch as gt; gt.write_corpus(gt.toy_treebank(200), 'toy.mrg', 'penn')"
JOB = (
    "train toy.mrg --max-length 14 --sample 100 --restarts 2 --iterations 5 --out run",
    "parse run toy.mrg",
    "evaluate run toy.mrg",
    "train --config palindromes-bracketed --restarts 1 --iterations 2 --out shipped",
)
# Between them, these use every dependency.
TESTS = (
    *("cli", "files", "plots", "grammar/tools", "grammar/models/encoder", "clustering"),
    *("chart/test_distribution.py", "chart/queries/test_other_semirings.py"),
    "promises/test_stored.py",
)


def floors() -> dict[str, str]:
    """Return a requirement for each dependency, by name, that pins its lowest version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = project["dependencies"] + project["optional-dependencies"]["encoder"]
    found = (re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", line) for line in listed)
    return {each[1]: f"{each[1]}=={each[2]}" for each in found if each}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--torch", help="a version to take in place of torch's floor")
    parser.add_argument("--borrow", action="store_true", help="use what this Python has installed")
    arguments = parser.parse_args()
    pins = floors() | ({"torch": f"torch=={arguments.torch}"} if arguments.torch else {})
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "env"), system_site_packages=arguments.borrow, with_pip=True)
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        environment["PYTHONDONTWRITEBYTECODE"] = ""

        def python(*words: str, **options: object) -> None:
            print("python", *words, flush=True)
            command = [Path(folder, "env/bin/python"), *words]
            if status := subprocess.call(command, cwd=folder, env=environment, **options):
                raise SystemExit(status)

        wanted = f"{ROOT}[encoder]", *pins.values(), "pytest", "hypothesis"
        python("-m", "pip", "install", "--quiet", "--no-compile", *wanted)
        python("-c", TREES)
        for line in JOB:
            python("-m", "grammar_torch", *line.split(), stdout=subprocess.DEVNULL)
        tests = (str(ROOT / "tests" / name) for name in TESTS)
        python("-m", "pytest", "--quick", "--quiet", "-p", "no:cacheprovider", *tests)


if __name__ == "__main__":
    main()
