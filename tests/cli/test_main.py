import subprocess
import sys

import pytest

SCRIPT = """
import atexit, gc, sys
atexit.register(lambda: print("frozen" * bool(gc.get_freeze_count()), file=sys.stderr))
import triton.language
from grammar_torch.cli.main import main
main()
"""


def test_exit_skips_the_collection_and_keeps_late_messages_but_reports_no_leak():
    pytest.importorskip("triton")
    command = [sys.executable, "-c", SCRIPT, "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == "frozen\n"
