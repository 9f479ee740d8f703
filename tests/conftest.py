import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from torch._subclasses.fake_tensor import FakeTensorMode

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements and users' files, which is not part of the repository."""
    folder = os.environ.get("SEMIBLIND_TEST_DATA")
    if not folder:
        pytest.skip("SEMIBLIND_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture
def fake_cuda():
    """A mode in which tensors have a device but no values, so that a stray one is an error."""
    if torch.__version__ < "2.14":
        pytest.skip("an older torch calls the CUDA driver to index a fake tensor")
    return FakeTensorMode(allow_non_fake_inputs=True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
