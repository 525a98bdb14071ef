import os
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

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


@pytest.fixture(scope="module")
def s3_server():
    """The file system of an S3 server on this machine, which every client is pointed at."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        # Buckets belong to the process, so they outlive an earlier module's server.
        build_opener(ProxyHandler({})).open(f"{endpoint}/moto-api/reset", data=b"").close()
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3fs.S3FileSystem(use_listings_cache=False)
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()
