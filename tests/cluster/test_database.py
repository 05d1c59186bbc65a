import socket

import pytest

import annsvc
from annsvc.cluster import ClusterDatabase


@pytest.mark.parametrize("address", ["local", "ray://127.0.0.1:10001", "127.0.0.1", "127.0.0.1:99999"])
def test_an_address_that_names_no_running_head_is_refused(tmp_path, address):
    with pytest.raises(annsvc.InvalidArgument, match="HOST:PORT"):
        ClusterDatabase(address, tmp_path)


def test_a_head_that_does_not_answer_is_reported(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(annsvc.Unavailable, match="no Ray head answers"):
            ClusterDatabase(f"127.0.0.1:{closed.getsockname()[1]}", tmp_path)
