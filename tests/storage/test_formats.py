import json
import math
import os
import re
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from xxhash import xxh3_128_digest

import distcomp as dc
from distcomp.driver.checkpoint import CHECKPOINT_FORMAT
from tests.ray_support import run_python
from tests.storage import kept, release_1


@pytest.fixture(scope="module")
def result():
    return dc.solve(kept.problem())


@pytest.fixture
def path(tmp_path, result):
    result.save(tmp_path / "saved")
    return tmp_path / "saved"


def field_names(value):
    """Every name in a file's JSON, with the names that lead to it."""
    if isinstance(value, list):
        return set().union(*map(field_names, value))
    if not isinstance(value, dict):
        return set()
    return {(name, *rest) for name, each in value.items() for rest in {(), *field_names(each)}}


def document(path):
    return json.loads(path.read_bytes().split(b"\n")[1])


@pytest.mark.parametrize("saved_format", kept.FORMATS, ids=lambda each: each.kind)
def test_stored_fields_are_as_their_format_version_has_them(saved_format, tmp_path):
    kept.write(tmp_path)
    now, then = (
        {name for name in field_names(document(path)) if "scratch" not in name}
        for path in (kept.path_of(saved_format, tmp_path), kept.path_of(saved_format))
    )
    assert now == then, (
        "A stored field has changed. If this format version was released, raise it and convert "
        "older files in the format's `upgrade`. Then run: python -m tests.storage.kept"
    )


@pytest.mark.parametrize("name", ["newton-constrained", "entropy-kernel", "prox-linear-nonsmooth"])
def test_no_class_is_named_in_a_file(name, tmp_path):
    problem, method = release_1.SOLVES[name]
    path, saved = tmp_path / "checkpoint", tmp_path / "result"
    dc.solve(release_1.PROBLEMS[problem](), method, tol=0.1, checkpoint=path).save(saved)
    source = "".join(each.read_text() for each in Path(dc.__file__).parent.rglob("*.py"))
    classes = set(re.findall(r"^class (\w+)", source, re.MULTILINE))
    words = set(re.findall(r"\w+", json.dumps([document(path), document(saved)])))
    assert "Snapshot" in classes and "stationarity" in words and not words & classes


def test_scratch_from_another_release_is_rebuilt(tmp_path, result):
    path = Path(shutil.copy(kept.path_of(CHECKPOINT_FORMAT), tmp_path))
    body = path.read_bytes()[:-16]
    assert b'"jacobian"' in body
    body = body.replace(b'"jacobian"', b'"renamed"')
    path.write_bytes(body + xxh3_128_digest(body))
    seen = []
    resumed = dc.solve(kept.problem(), checkpoint=path, callback=seen.append)
    assert resumed.converged and seen[0].epoch == 2
    assert_allclose(resumed.x, result.x, atol=1e-6)


@pytest.mark.parametrize(
    "kept_file", sorted(kept.FOLDER.glob("result-*.bin")), ids=lambda p: p.name
)
def test_kept_results_open(kept_file, result):
    loaded = dc.Result.load(kept_file)
    assert loaded.converged and loaded.history[-1].objective == loaded.objective
    assert_allclose(loaded.x, result.x, atol=1e-6)


@pytest.mark.parametrize(
    "kept_file", sorted(kept.FOLDER.glob("checkpoint-*.bin")), ids=lambda path: path.name
)
@pytest.mark.slow
def test_kept_checkpoints_resume_with_an_older_cpus_arithmetic(kept_file, tmp_path, result):
    code = f"""
        import distcomp as dc
        from tests.storage import kept, release_1
        seen = []
        path = {str(shutil.copy(kept_file, tmp_path))!r}
        dc.solve(kept.problem(), checkpoint=path, callback=seen.append).save(path)
        assert seen[0].epoch == 2
    """
    run_python(code, OPENBLAS_CORETYPE="Nehalem")
    assert_allclose(dc.Result.load(tmp_path / kept_file.name).x, result.x, atol=1e-6)


def test_a_result_comes_back_with_every_value_and_type(path, result):
    matrix = np.arange(6.0).reshape(2, 3)
    report = {
        "numbers": [math.nan, -math.inf, 2**100, 0.1, True, None, np.float32(0.1), np.int64(3)],
        (1, "k"): {"object": 0, 2: (np.str_("é\n"), np.bool_(True), np.float64(1))},
        "arrays": [matrix.T, matrix[:, ::2], np.zeros((0, 2)), np.array(1), np.array(["a", "bc"])],
        "shared": [matrix, matrix],
    }
    original = replace(result, names=list("aé\n,"), multipliers=np.ones(1), report=report)
    original.save(path)
    loaded = dc.Result.load(path)
    assert_equal(asdict(loaded), asdict(original))
    assert repr(loaded.report) == repr(report) and repr(loaded) == repr(original)
    assert loaded.report["arrays"][0].flags.f_contiguous and loaded.x.flags.writeable
    assert loaded.report["shared"][0] is loaded.report["shared"][1]


def test_damage_anywhere_is_refused(path):
    whole = path.read_bytes()
    for place in [*range(30), *range(30, len(whole), 37), len(whole) - 1]:
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (flipped, whole[:place], whole + whole[: place + 1]):
            path.write_bytes(damaged)
            with pytest.raises(dc.InputError, match=path.name):
                dc.Result.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"result 2", b"result 99", "version 99.*upgrade"),
        (b"result 2", b"checkpoint 2", "is a distcomp checkpoint, not a result"),
        (b'"epoch"', b'"class": "Popen", "epoch"', "damaged.*class"),
        (b'"<f8"', b'"|O"', "damaged.*OBJECT"),
        (b'"status"', b'"other"', "damaged.*other"),
    ],
)
def test_other_content_is_refused_even_with_a_valid_checksum(path, old, new, message):
    body = path.read_bytes()[:-16].replace(old, new)
    path.write_bytes(body + xxh3_128_digest(body))
    with pytest.raises(dc.InputError, match=message):
        dc.Result.load(path)


def test_a_failed_save_keeps_the_old_file(path, result, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    for unsavable in (print, np.array([{}])):
        with pytest.raises(dc.InputError, match="cannot be saved"):
            replace(result, report={"odd": unsavable}).save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dc.InputError, match="No space left"):
        replace(result, objective=0.0).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_bad_paths_are_refused(tmp_path, result):
    for bad in (tmp_path, tmp_path / "no" / "file", "", 3):
        for action in (result.save, dc.Result.load):
            with pytest.raises(dc.InputError):
                action(bad)
