import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public test images, which is not part of the project."""
    folder = os.environ.get("NLM_STREAM_DATA")
    if not folder:
        pytest.skip("NLM_STREAM_DATA is not set")
    return Path(folder).resolve()
