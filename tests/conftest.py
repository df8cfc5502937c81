import gc
import os
from pathlib import Path

import matplotlib
import pytensor
import pytest
import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be limited.
from hypothesis import settings
from pytensor.tensor.elemwise import DimShuffle
from threadpoolctl import threadpool_limits

# Test workers share the cores already.
threadpool_limits(1)
# The tests build many graph nodes. Noting where each was made is slow, and so are the garbage
# collector's frequent passes over them.
pytensor.config.traceback__limit = 0
gc.set_threshold(100_000, 10, 10)
matplotlib.use("Agg")
settings.register_profile("pmst", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("pmst")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def _read_once(load):
    """PyTensor 2 reads a C file again for every broadcast, which is a tenth of the tests' time."""
    found = []

    def load_c_code(op, files):
        if not found:
            load(op, files)
            found.extend([op.func_codes, op.code_sections])
        op.func_codes, op.code_sections = found

    return load_c_code


if hasattr(DimShuffle, "load_c_code"):
    DimShuffle.load_c_code = _read_once(DimShuffle.load_c_code)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _one_core(request, monkeypatch):
    """Forks only delay the quick tests. The slow ones use them, as do any that ask for `cores`."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)


def _folder(path, what):
    if path.is_dir():
        return path
    reason = f"{what} not found: set PMST_DATA, or put the shared folder beside the checkout"
    if os.environ.get("PMST_REQUIRE_DATA"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data/` and `reference/`."""
    return _folder(SHARED, "reference values")


@pytest.fixture(scope="session")
def real_data():
    """Point `pmst.datasets` at the upstream files."""
    folder = _folder(Path(os.environ.get("PMST_DATA", SHARED / "data/upstream")), "public data")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PMST_DATA", str(folder))
        yield folder
