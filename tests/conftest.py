import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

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
def rng():
    return np.random.default_rng(0)
