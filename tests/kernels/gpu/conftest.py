import sys

import pytest

from tests.interpreter import forcing_triton

collect_ignore_glob = [] if sys.platform == "linux" else ["*"]  # Triton has wheels only for Linux.


@pytest.fixture
def on_triton():
    """Force the Triton back end, and fail unless a kernel is launched. It gives the counts."""
    with forcing_triton() as launches:
        yield launches
    assert launches.total()
