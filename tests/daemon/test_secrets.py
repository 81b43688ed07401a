import pytest

from slacerd.cli.keygen import keygen
from slacerd.daemon.secrets import encode_key, new_network_key, read_network_keys, read_token
from slacerd.errors import InputError

KEYS = [bytes(range(n, n + 32)) for n in range(5)]
TEXTS = [encode_key("network", key) for key in KEYS]


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "secret").write_bytes(text.encode(encoding))
        return tmp_path / "secret"

    return write


def test_keygen_prints_a_new_key_that_also_serves_as_a_token(file, capsys):
    keygen()
    printed = capsys.readouterr().out
    assert [len(key) for key in read_network_keys(file(printed))] == [32]
    assert read_token(file(printed)) == printed.strip() != new_network_key()


def test_a_key_of_format_1_stays_readable(file):
    assert read_network_keys(file("slacerd-network-1:" + "00" * 32 + "09344ea4")) == [bytes(32)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_files_as_people_save_them(file, encoding):
    text = f"# new\r\n  {TEXTS[1]} # May\r\n\r\n\ufeff{TEXTS[0].upper()}\r\n{TEXTS[1]}"
    assert read_network_keys(file(text, encoding)) == [KEYS[1], KEYS[0]]
    assert read_token(file("# ours\r\n0123456789#abcdef \r\n", encoding)) == "0123456789#abcdef"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "holds no key"),
        ("\n".join(TEXTS), "at most 4"),
        (f"{TEXTS[0]}\n{TEXTS[1][:-1]}", "line 2, is a damaged key"),
        (f"{TEXTS[0]} {TEXTS[1]}", "damaged"),
        (KEYS[0].hex(), "not a key of the form"),
        (encode_key("identity", KEYS[0]), "not a key of the form"),
        (TEXTS[0].replace("-1:", "-2:"), "upgrade slacerd"),
    ],
)
def test_a_bad_key_file_is_refused_without_showing_a_key(file, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read_network_keys(file(text))
    assert KEYS[0].hex()[8:16] not in str(caught.value)


def test_any_one_wrong_character_is_seen(file):
    for at, old in enumerate(TEXTS[0]):
        with pytest.raises(InputError):
            read_network_keys(file(TEXTS[0][:at] + "ab"[old == "a"] + TEXTS[0][at + 1 :]))


@pytest.mark.parametrize("read", [read_network_keys, read_token])
def test_a_key_given_as_the_name_of_its_file_is_not_shown(tmp_path, read):
    with pytest.raises(InputError, match="in place of a file's name") as caught:
        read(tmp_path / TEXTS[0])
    assert KEYS[0].hex() not in str(caught.value)


@pytest.mark.parametrize(
    "text", ["", "hunter2", "hunter2 " * 4, "hunter2" * 40, "hunter2hunter2hunter2\n" * 2]
)
def test_a_bad_token_is_refused_without_being_shown(file, text):
    with pytest.raises(InputError, match="token") as caught:
        read_token(file(text))
    assert "hunter2" not in str(caught.value)
