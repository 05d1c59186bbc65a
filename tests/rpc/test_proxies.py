"""The client behind what may stand between it and a server. All of it is on loopback."""

import asyncio
import contextlib
import select
import shutil
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import annsvc
from annsvc.rpc import network, readiness

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
CONFIGURATION = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {{ listen {address} http2; {more} location / {{ grpc_pass grpc://{upstream}; }} }}
}}
"""


@pytest.fixture
def nginx(tmp_path, small_messages):
    """Starts nginx before the server, with its defaults but for the given lines."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    with contextlib.ExitStack() as stack:

        def start(more=""):
            with socket.create_server(("127.0.0.1", 0)) as free:
                address = f"127.0.0.1:{free.getsockname()[1]}"
            text = CONFIGURATION.format(address=address, more=more, upstream=small_messages.address)
            (tmp_path / "nginx.conf").write_text(text)
            command = [NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", tmp_path / "errors"]
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
            readiness.wait_for_start(network.target(address), 60, print)
            return address

        yield start


def test_a_run_of_queries_passes_nginx_without_an_error(database, nginx, tmp_path):
    vectors, address = np.eye(20, 4096), nginx()
    database.create_collection("items", 4096).upsert(range(20), vectors)

    async def use():
        async with annsvc.connect_async(address) as connected:
            items = await connected.collection("items")
            return [(await items.query(vectors[number % 20], 1)).ids[0] for number in range(200)]

    with annsvc.connect(address) as connected:
        items = connected.collection("items")
        found = [items.query(vectors[number % 20], 1).ids[0] for number in range(200)]  # 3 MB.
    assert found == asyncio.run(use()) == list(range(20)) * 10
    assert "[error]" not in (tmp_path / "errors").read_text()


def test_a_load_that_nginx_cuts_says_what_to_set_and_that_mends_it(database, nginx):
    batches = [(range(200), np.ones((200, 4096)))]
    database.create_collection("items", 4096)
    with annsvc.connect(nginx()) as connected, pytest.raises(annsvc.Error, match="client_max_body_size 0"):
        connected.collection("items").bulk_upsert(batches)
    with annsvc.connect(nginx("client_max_body_size 0;")) as connected:
        assert connected.collection("items").bulk_upsert(batches) == 200


def test_calls_that_may_not_be_repeated_survive_a_proxy_that_retires_its_connections(database, nginx):
    database.create_collection("items", 1).upsert([399], [[1]])
    with annsvc.connect(nginx("keepalive_requests 20;")) as connected, ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(connected.collection("items").delete, range(400))) == 1


@contextlib.contextmanager
def firewall(upstream):
    """A relay. Gives its address, and a function after which its open connections pass nothing, without a word."""
    pairs, silenced, stop = {}, [], threading.Event()

    def relay():
        while not stop.is_set():
            for end in select.select([listener, *pairs.keys() - silenced], [], [], 0.05)[0]:
                if end is listener:
                    near, far = listener.accept()[0], socket.create_connection(network.split_address(upstream))
                    pairs.update({near: far, far: near})
                elif end not in silenced:
                    with contextlib.suppress(OSError):
                        if data := end.recv(1 << 16):
                            pairs[end].sendall(data)
                            continue
                    silenced.extend((end, pairs[end]))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=relay)).start()
        try:
            yield f"127.0.0.1:{listener.getsockname()[1]}", lambda: silenced.extend(list(pairs))
        finally:
            stop.set()
            thread.join()
            for end in pairs:
                end.close()


def test_a_connection_that_was_dropped_in_silence_is_replaced(database, small_messages, monkeypatch):
    monkeypatch.setattr(network, "PING_MS", 1000)
    monkeypatch.setattr(network, "PING_TIMEOUT_MS", 1000)
    database.create_collection("items", 1)
    with firewall(small_messages.address) as (address, forget), annsvc.connect(address, timeout=40) as connected:
        assert connected.list_collections() == ["items"]
        forget()
        assert connected.list_collections() == ["items"]
