"""A Ray that the user runs: joining it, placing workers on it, and losing its nodes."""

import json
import socket

import pytest

from tests.ray_support import run_python


@pytest.fixture(scope="module")
def seen():
    return json.loads(run_python("from tests.engines.three_nodes import main; main()").stdout)


def test_an_address_alone_takes_as_many_workers_as_fit(seen):
    assert seen["chosen"] == [2]
    assert seen["back to back"] == [4, 4]


def test_the_users_ray_and_connection_are_left_as_they_were(seen):
    assert not seen["connected afterwards"]
    assert seen["still initialised"]


def test_workers_spread_over_the_nodes(seen):
    assert seen["nodes used"] == 3


def test_the_worker_of_a_lost_node_is_replaced_elsewhere(seen):
    assert seen["with room"] == {"change": 0.0, "workers": 3}


def test_without_room_the_other_workers_take_over_its_rows(seen):
    assert seen["without room"]["workers"] == 2
    assert seen["without room"]["change"] <= 1e-8


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("too large", ["ClusterError: in 1 s", "0 of 1 worker(s) of 8 CPU", "4 CPU", "3 node(s)"]),
        ("wrong token", ["ClusterError", "needs its own token", "RAY_AUTH_TOKEN"]),
        ("not ray", ["ClusterError: could not join a Ray at 127.0.0.1"]),
        ("other address", ["InputError", "already connected"]),
    ],
)
def test_a_refusal_names_its_cause_in_one_line(seen, case, words):
    assert all(word in seen[case] for word in words) and "\n" not in seen[case], seen[case]


def test_a_wrong_address_is_refused_and_no_ray_is_started():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        done = run_python(f"""
            from tests.engines.three_nodes import refusal, ray
            for address in ("127.0.0.1:{port}", "http://127.0.0.1:{port}", "local"):
                print(refusal(address=address))
            assert not ray.is_initialized()
        """)
    unanswered, *malformed = done.stdout.splitlines()
    assert unanswered.startswith(f"ClusterError: no Ray answers at 127.0.0.1:{port}")
    assert [line.startswith("InputError: a Ray address is") for line in malformed] == [True] * 2
    assert done.stderr == ""
