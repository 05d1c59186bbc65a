import numpy as np
import pytest

WORDS = ["the", ",", '"', "1999", "и", "\xa0", "#", "[", "nan"]
VECTORS = (np.arange(27, dtype=np.float32).reshape(9, 3) / 4 - 2).tolist()
BODY = "".join(f"{word} {' '.join(map(str, vector))} \n" for word, vector in zip(WORDS, VECTORS, strict=True))


@pytest.mark.parametrize("name", ["a.vec", "a.txt", "unnamed"])
@pytest.mark.parametrize("header", ["9 3\n", ""])
def test_text_with_or_without_a_header(save, rows, name, header):
    assert rows(save(name, header + BODY)) == (WORDS, VECTORS, None)


@pytest.mark.parametrize("name", ["a.bin", "a.w2v"])
@pytest.mark.parametrize("end", [b"\n", b""])
def test_binary_with_or_without_line_feeds(save, rows, refusal, name, end):
    body = b"".join(w.encode() + b" " + np.float32(v).tobytes() + end for w, v in zip(WORDS, VECTORS, strict=True))
    assert rows(save(name, b"9 3\n" + body)) == (WORDS, VECTORS, None)
    assert "cut short" in refusal(save(name, b"9 3\n" + body[:-3]))
    assert "more data" in refusal(save(name, b"8 3\n" + body))


def test_a_word_may_hold_spaces_but_not_a_spare_value(save, rows, refusal):
    assert rows(save("a.txt", BODY + ". . . 1 2 3\n"))[0][-1] == ". . ."
    assert "line 10: the vector has 4 values" in refusal(save("a.txt", BODY + "cat 0.5 1 2 3\n"))
    assert "line 10: the vector has 2 values" in refusal(save("a.txt", BODY + "cat 1 2\n"))
