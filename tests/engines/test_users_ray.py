"""A Ray that the user runs: joining it, placing workers on it, and losing its nodes."""

import json
import socket

import pytest

from distcomp.runtime.engines.pool import REPLACE_SECONDS
from tests.engines.three_nodes import HAS_TOKENS
from tests.ray_support import run_python


@pytest.fixture(scope="module")
def seen():
    return json.loads(run_python("from tests.engines.three_nodes import main; main()").stdout)


def test_an_address_alone_takes_as_many_workers_as_fit(seen):
    assert seen["chosen"] == [2]
    assert seen["back to back"] == [4, 4]


def test_an_address_alone_does_not_wait_for_cpus_that_others_hold(seen):
    workers, seconds = seen["beside others"]
    assert workers == 1 and seconds < REPLACE_SECONDS


def test_an_address_alone_waits_for_a_first_node_and_takes_on_later_ones(seen):
    assert "waiting up to 300 s" in seen["notice"] and "has 0 CPU" in seen["notice"]
    assert (seen["first node"], seen["later nodes"]["workers"]) == (2, 4)
    assert seen["later nodes"]["change"] <= 1e-8


def test_a_ray_on_loopback_is_joined_by_its_address(seen):
    assert seen["loopback"] == "None"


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


def test_a_shrunken_pool_grows_again_when_there_is_room(seen):
    assert seen["room again"]["workers"] == 3
    assert seen["room again"]["change"] <= 1e-8


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("too large", ["distcomp: in 1 s", "0 of 1 worker(s) of 8 CPU", "4 CPU", "4 node(s)"]),
        pytest.param(
            "wrong token",
            ["ClusterError", "needs its own token", "RAY_AUTH_TOKEN"],
            marks=pytest.mark.skipif(not HAS_TOKENS, reason="this Ray has no tokens"),
        ),
        ("not installed", ["ClusterError: a worker on 127.0.0.1", "No module named 'distcomp'"]),
        ("other host", ["InputError", "already connected"]),
        ("not ray", ["ClusterError: could not join a Ray at 127.0.0.1", "does not answer as"]),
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
