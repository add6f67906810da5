"""An S3 server on loopback that can be made to fail, for tests and fault runs."""

import contextlib
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from pbco_dist.core.environment import environment

_BUSY = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"


class FlakyS3:
    def __init__(self) -> None:
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.fails: Callable[[str], bool] = lambda request: False  # given "METHOD /path"
        self.failed = 0

    def uri(self, prefix: str) -> str:
        return f"s3://me:hunter2@bucket/{prefix}?scheme=http&endpoint_override=127.0.0.1:{self.server.port}&region=us-east-1"

    def fail_for(self, seconds: float, pattern: str = "") -> None:
        until = time.monotonic() + seconds
        self.fails = lambda request: time.monotonic() < until and bool(re.search(pattern, request))

    def _answer(self, request: dict[str, Any], respond: Any) -> Any:
        if not self.fails(f"{request['REQUEST_METHOD']} {request['PATH_INFO']}"):
            return self._moto(request, respond)
        self.failed += 1
        respond("503 Service Unavailable", [("Content-Type", "application/xml"), ("Connection", "close")])
        return [_BUSY]


@contextlib.contextmanager
def flaky_s3() -> Iterator[FlakyS3]:
    import boto3

    s3 = FlakyS3()
    threading.Thread(target=s3.server.serve_forever, daemon=True).start()
    try:
        with environment({"AWS_EC2_METADATA_DISABLED": "true"}):
            keys = {"aws_access_key_id": "me", "aws_secret_access_key": "hunter2", "region_name": "us-east-1"}
            boto3.client("s3", endpoint_url=f"http://127.0.0.1:{s3.server.port}", **keys).create_bucket(Bucket="bucket")
            yield s3
    finally:
        s3.server.shutdown()
