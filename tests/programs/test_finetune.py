import codecs

import numpy as np
import pytest
from launch import number_after, python

from examples.finetune_gpt2 import read_text, split_windows

TEXT = "Grüße aus Zürich, 東京 and 😀.\nA second line.\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["plain", "marked"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"], ids=["lf", "crlf"])
def test_reads_every_encoding_alike(mark, encoding, newline, tmp_path):
    path = tmp_path / "text.txt"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (codecs.BOM_UTF8 + b" \n", "is empty"),
        ("Grüße".encode("latin-1"), "not utf-8.*--encoding"),
        (TEXT.encode("utf-16")[:-1], "not utf-16.*--encoding"),
        ("東京 and more".encode("utf-16-le"), "--encoding"),
        (bytes(64), "NUL.*--encoding"),
        (b"One line.\nA stray \0 byte.\n", "NUL.*--encoding"),
    ],
)
def test_refuses_what_is_not_text(data, message, tmp_path):
    (path := tmp_path / "text.txt").write_bytes(data)
    with pytest.raises(ValueError, match=f"text.txt .*{message}"):
        read_text(path)


@pytest.mark.parametrize("count", [20, 300, 50_000])
def test_held_out_tokens_are_never_trained_on(count):
    training, held_out = split_windows(list(range(count)), 64)
    assert 1 <= len(held_out) <= 16
    assert np.max(training) < np.min(held_out)


@pytest.mark.slow
def test_a_bad_file_is_a_usage_error(tmp_path):
    output = python("examples/finetune_gpt2.py", tmp_path / "absent.txt", status=2)
    assert "absent.txt" in output
    assert "Traceback" not in output


def test_a_code_page_is_read_once_it_is_named(tmp_path):
    (path := tmp_path / "text.txt").write_text("“Grüße” für 5 €", "cp1252")
    with pytest.raises(ValueError, match="--encoding cp1252"):
        read_text(path)
    assert read_text(path, "cp1252") == "“Grüße” für 5 €"


@pytest.mark.slow
def test_a_failed_download_is_blamed(tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path)}
    output = python("examples/finetune_gpt2.py", status=1, **offline)
    assert "Cannot download" in output
    assert "Traceback" not in output


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--bfloat16"]], ids=["float32", "bfloat16"])
def test_fine_tuning_lowers_the_loss(flags, tmp_path):
    (path := tmp_path / "text.txt").write_text(TEXT * 12, "utf-16")
    budget = "--steps=8", "--length=16"
    output = python("examples/finetune_gpt2.py", path, *budget, *flags)
    assert number_after("loss after", output) < number_after("loss before", output)
    assert number_after("Peak memory", output) > 0.3
