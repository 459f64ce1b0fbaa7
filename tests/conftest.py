import os
import subprocess
import sys
from pathlib import Path

import hypothesis
import jax
import pytest

import jaxrv
from jaxrv import runtime

hypothesis.settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory, worker_id):
    """Workers and commands compile each program once between them, and leave the user's own cache alone."""
    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault("JAXRV_CACHE", str((base if worker_id == "master" else base.parent) / "programs"))
    runtime.alone_in_process()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("JAXRV_DATA") or Path(__file__).parents[2] / "shared/data")
    if not folder.is_dir():
        if "JAXRV_DATA" in os.environ:
            pytest.fail(f"JAXRV_DATA names {folder}, which is not there")
        pytest.skip("the observers' data are not distributed with jaxrv; JAXRV_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def fitted():
    return jaxrv.fit(jaxrv.example(), star_mass=(1.0, 0.05))


@pytest.fixture(scope="session")
def python():
    def run(*arguments, cwd=None, **environment):
        line = [sys.executable, *map(str, arguments)]
        return subprocess.run(line, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=900)

    return run
