"""A real MinIO on loopback with dummy keys, for the tests and the storage benchmark."""

import os
import re
import select
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from unittest.mock import patch

from pyarrow import fs

KEY, SECRET, REGION, BUCKET = "dummy-key", "dummy-secret", "us-east-1", "bucket"
START_SECONDS = 60


def uri(port, path):
    return f"s3://{BUCKET}/{path}?endpoint_override=127.0.0.1:{port}&scheme=http&region={REGION}"


def filesystem(port):
    return fs.FileSystem.from_uri(uri(port, "") + "&allow_bucket_creation=true")[0]


@contextmanager
def minio(program, folder):
    """Its port. Meanwhile this process, and those that it starts, know no other S3."""
    port, console = _free_ports(2)
    foreign = re.compile(r"AWS_|MINIO_|.*_PROXY$", re.IGNORECASE)
    environment = {name: value for name, value in os.environ.items() if not foreign.match(name)}
    environment |= {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": REGION,
        "AWS_DEFAULT_REGION": REGION,
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "MINIO_ROOT_USER": KEY,
        "MINIO_ROOT_PASSWORD": SECRET,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "MINIO_CALLHOME_ENABLE": "off",
    }
    command = [program, "server", f"{folder}/objects", "--quiet", "--certs-dir", f"{folder}/certs"]
    command += ["--address", f"127.0.0.1:{port}", "--console-address", f"127.0.0.1:{console}"]
    with (
        patch.dict(os.environ, environment, clear=True),
        subprocess.Popen(command, stdout=2) as server,
    ):
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _is_ready(port):
                assert server.poll() is None and time.monotonic() < deadline, "MinIO did not start"
                time.sleep(0.05)
            filesystem(port).create_dir(BUCKET)
            yield port
        finally:
            server.kill()


@contextmanager
def counting(port):
    """The port of a relay to `port`, and the list of the requests that have gone through it."""
    requests = []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
                other = {far: self.request, self.request: far}
                while data := (end := select.select(list(other), [], [])[0][0]).recv(1 << 20):
                    if end is not far:
                        requests.extend(re.findall(rb"([A-Z]+ \S+) HTTP/1\.1\r\n", data))
                    other[end].sendall(data)

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads, request_queue_size = True, 64

    with Server(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server.server_address[1], requests
        finally:
            server.shutdown()


def _free_ports(count):
    with ExitStack() as stack:
        taken = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in taken]


def _is_ready(port):
    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", "/minio/health/cluster")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()
