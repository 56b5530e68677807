import pytest

from distcomp.core.errors import InputError
from distcomp.io import (
    atomic_path,
    check_writable,
    csv_safe,
    plot_safe,
    read_returns,
    terminal_safe,
    write_atomically,
)


@pytest.mark.parametrize("name", ["=1+1", "+A", "-A", "@A", " =A"])
def test_formulas_stay_text_in_csv(name):
    assert csv_safe(name) == "'" + name


def test_ordinary_names_are_unchanged():
    assert csv_safe("Mkt-RF") == "Mkt-RF"
    assert terminal_safe("Société 日本") == "Société 日本"


def test_escape_codes_and_mathematics_stay_text(saved):
    assert terminal_safe("\x1b[2J\u202ea\n") == r"\x1b[2J\u202ea\n"
    assert plot_safe("$x$") == r"\$x\$"
    summary = read_returns(saved("\x1b[2JTitle\nA,A\x07,A\x07\n1,-1,0\n")).attrs["summary"]
    assert summary.isprintable()


def test_an_existing_file_survives_a_failure(saved, tmp_path):
    path = saved("old")
    check_writable(path)
    with pytest.raises(RuntimeError), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_writing_keeps_links_and_permissions(saved, tmp_path):
    path = saved("old")
    path.chmod(0o600)
    (link := tmp_path / "link").symlink_to(path)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(("name", "cause"), [("absent/out", "no such folder"), ("", "a folder")])
def test_unwritable_output(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
