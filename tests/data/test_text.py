from pathlib import Path

import pytest

from p2p_agent.errors import InputError
from p2p_agent.files.text import read_text
from p2p_agent.files.toml import read_toml
from tests.data.samples import write

WIDE = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", *WIDE])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_loads_however_an_editor_saved_it(encoding: str, newline: str) -> None:
    write("a.toml", f'label = "Größe €"{newline}rounds = 3{newline}'.encode(encoding))
    assert read_toml(Path("a.toml"))[0] == {"label": "Größe €", "rounds": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x" * 101, "larger than the limit of 100 bytes"),
        (b"some\0binary", "not a text file"),
        ("é\n".encode() + "é".encode("cp1252"), "line 2: not UTF-8"),
    ],
)
def test_what_is_not_text_is_refused(content: bytes, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read_text(Path(write("a", content)), 100)


@pytest.mark.parametrize(("path", "message"), [("absent", "no such file"), (".", "a folder")])
def test_what_is_not_a_file_is_refused(path: str, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read_text(Path(path), 2**20)


def test_a_doubtful_code_page_is_reported(caplog: pytest.LogCaptureFixture) -> None:
    read_text(Path(write("a", "# привет".encode("cp1251"))), 100)
    assert "as Windows-1252" in caplog.text
