import os
from importlib.metadata import version

import pytest
from helpers import as_conllu, toy_text

import ppl_pos

# Most of the suite's time is compilation, which XLA's older code generator halves. XLA aborts on a
# flag that it does not know, so it is set only for the release that is known to have it.
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(scope="session")
def toy_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "toy.conllu"
    path.write_text(as_conllu(*toy_text()), encoding="utf-8")
    return path


@pytest.fixture(scope="session")
def toy_folder(toy_file):
    return toy_file.with_name("run")


@pytest.fixture(scope="session")
def toy_run(toy_file, toy_folder):
    """A finished fit, which is saved in `toy_folder`."""
    return ppl_pos.fit(toy_file, 4, sweeps=60, out=toy_folder, progress=False)
