"""A web server and a bucket on this machine, whose answers a test can spoil."""

import logging
import os
import socket
import threading
import uuid
from contextlib import contextmanager

import pytest
from werkzeug import Request, Response
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.utils import send_from_directory


class Handler(WSGIRequestHandler):
    # S3 also drops a request whose body does not come. Older clients would wait for ever.
    timeout = 10


class Server:
    """`spoil(request, answer)` gives the response. `answer()` is what the real server would say."""

    def __init__(self, application):
        self.requests = []
        self.mend()

        def serve(environ, start):
            request = Request(environ)
            self.requests.append((request.method, request.path))
            response = self.spoil(request, lambda: Response.from_app(application, environ, True))
            return response(environ, start)

        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self._server = make_server("127.0.0.1", 0, serve, threaded=True, request_handler=Handler)
        self.url = f"http://127.0.0.1:{self._server.port}"

    def mend(self):
        self.spoil = lambda request, answer: answer()

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def web_server(folder):
    """It serves files and ranges of them, and lists nothing."""

    @Request.application
    def files(request):
        return send_from_directory(folder, request.path[1:], request.environ)

    return Server(files)


@contextmanager
def bucket_server():
    """`bucket` is the URL of an empty bucket, and `objects()` gives the ETag of each key in it."""
    import botocore.session
    import s3fs
    from moto.server import create_backend_app

    name = uuid.uuid4().hex
    with Server(create_backend_app("s3")) as server, pytest.MonkeyPatch.context() as patch:
        for variable in [each for each in os.environ if each.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(variable)
        settings = {
            "ENDPOINT_URL": server.url,
            "ACCESS_KEY_ID": "dummy",
            "SECRET_ACCESS_KEY": "dummy",
            "DEFAULT_REGION": "us-east-1",
            "EC2_METADATA_DISABLED": "true",
            "CONFIG_FILE": os.devnull,
            "SHARED_CREDENTIALS_FILE": os.devnull,
            # The client's own attempts would hide whether ours work.
            "MAX_ATTEMPTS": "1",
        }
        for variable, value in settings.items():
            patch.setenv(f"AWS_{variable}", value)
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setattr(s3fs.S3FileSystem, "retries", 1)
        s3fs.S3FileSystem.clear_instance_cache()
        client = botocore.session.Session().create_client("s3")
        client.create_bucket(Bucket=name)

        def objects(prefix=""):
            listed = client.list_objects_v2(Bucket=name, Prefix=prefix).get("Contents", [])
            return {each["Key"]: each["ETag"] for each in listed}

        server.bucket, server.name = f"s3://{name}", name
        server.client, server.objects = client, objects
        yield server
        s3fs.S3FileSystem.clear_instance_cache()


def failure(status, code="InternalError"):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


def hang_up(request):
    """Close the connection without an answer."""
    request.environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
    return Response()


def cut_short(response, admitted=True):
    """Half of the answer. A proxy may give that as the length, so that no client can tell."""
    content = response.get_data()
    response.set_data(content[: len(content) // 2])
    if admitted:
        response.headers.update({"Content-Length": len(content), "Connection": "close"})
    return response
