"""Real S3 servers on loopback, with their telemetry off, and a proxy that makes one slow."""

import asyncio
import os
import secrets
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

BUCKET = "vectors"
PROGRAMS = {"minio": "minio", "seaweedfs": "weed"}
_START_SECONDS = 120


def program(kind):
    """Its path, or None. `.ci/run` installs MinIO into the checkout."""
    places = os.pathsep.join([str(Path(__file__).parents[2] / ".minio" / "bin"), os.environ["PATH"]])
    return shutil.which(PROGRAMS[kind], path=places)


def free_ports(count):
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [listener.getsockname()[1] for listener in listeners]
    for listener in listeners:
        listener.close()
    return ports


class ObjectStore:
    """`variables` are all that a client needs. They hold keys, so no client asks a cloud's metadata address."""

    def __init__(self, kind, folder):
        self.kind, self.folder, self._ports, self._process = kind, Path(folder), free_ports(8), None
        self.port, self.secret = self._ports[0], secrets.token_hex(16)
        self.variables = {
            "AWS_ACCESS_KEY_ID": "annsvc-tests",
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_REGION": "us-east-1",
            "AWS_ALLOW_HTTP": "true",
            **self.endpoint(self.port),
        }
        (self.folder / "data" / (BUCKET * (kind == "minio"))).mkdir(parents=True)

    @staticmethod
    def endpoint(port):
        return dict.fromkeys(("AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), f"http://127.0.0.1:{port}")

    def _arguments(self):
        data = self.folder / "data"
        if self.kind == "minio":
            return ["server", "--quiet", "--address", f"127.0.0.1:{self.port}", data]
        services = [f"{name}.port{kind}" for name in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
        ports = [f"-{service}={port}" for service, port in zip(services, self._ports, strict=True)]
        options = "-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -s3 -s3.port.iceberg=0 -volume.max=64"
        return ["server", f"-dir={data}", *options.split(), "-master.volumeSizeLimitMB=256", *ports]

    def start(self):
        own = {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CALLHOME_ENABLE": "off", "HOME": str(self.folder)}
        own |= {"MINIO_ROOT_USER": "annsvc-tests", "MINIO_ROOT_PASSWORD": self.secret}
        with open(log := self.folder / "log", "a") as output:
            command, variables = [program(self.kind), *self._arguments()], os.environ | own | self.variables
            self._process = subprocess.Popen(command, env=variables, cwd=self.folder, stdout=output, stderr=output)
        deadline = time.monotonic() + _START_SECONDS
        while not self._takes_a_put():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{self.kind} did not start:\n{log.read_text()[-3000:]}")
            time.sleep(0.05)

    def _takes_a_put(self):
        """SeaweedFS makes the bucket at its first put, and takes a conditional one only some 15 s after it starts."""
        import obstore

        with suppress(Exception), mock.patch.dict(os.environ, self.variables):
            store = obstore.store.from_url(f"s3://{BUCKET}", retry_config={"max_retries": 0})
            store.put("ready", b"yes")
            store.put(f"ready-{secrets.token_hex(4)}", b"yes", mode="create")
            return True
        return False

    def send_signal(self, number):
        self._process.send_signal(number)

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()


@contextmanager
def object_store(kind, folder):
    store = ObjectStore(kind, folder)
    try:
        store.start()
        yield store
    finally:
        store.kill()


@contextmanager
def delaying_proxy(port, seconds):
    """The port of a proxy that delays what goes each way by half of `seconds`."""

    async def relay(reader, writer):
        waiting = asyncio.Queue()

        async def send():
            with suppress(OSError):
                while (item := await waiting.get())[1]:
                    await asyncio.sleep(item[0] - time.monotonic())
                    writer.write(item[1])
                    await writer.drain()
            writer.close()

        sending = asyncio.create_task(send())
        with suppress(OSError):
            while data := await reader.read(1 << 20):
                waiting.put_nowait((time.monotonic() + seconds / 2, data))
        waiting.put_nowait((0, b""))
        await sending

    async def connect(reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            back, forth = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(relay(reader, forth), relay(back, writer))

    async def serve():
        async with await asyncio.start_server(connect, sock=listener):
            await asyncio.to_thread(stop.wait)

    listener, stop = socket.create_server(("127.0.0.1", 0)), threading.Event()
    (thread := threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)).start()
    try:
        yield listener.getsockname()[1]
    finally:
        stop.set()
        thread.join(10)
