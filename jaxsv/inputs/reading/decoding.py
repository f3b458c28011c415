"""Convert text in any usual encoding, and with any line ending, to UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterable

import numpy as np

from jaxsv.core.errors import InputError
from jaxsv.inputs.parsing import words

_MARKS = {  # UTF-32's come first, as one of them starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]
# These encodings are candidates only if the decoded text contains a known word.
_RARE = ["euc_jp", "koi8_r", "cp866"]


def decode(content: bytes, encoding: str | None, expected: Iterable[str]) -> tuple[bytes, str]:
    """Return the text as UTF-8, and its original encoding.

    `expected` lists names that the file should contain, which help to detect the encoding.
    """
    encoding = encoding or _from_byte_order_mark(content) or _guessed_encoding(content, expected)
    if not (encoding == "utf-8" and content.isascii()):
        try:
            content = content.decode(encoding).replace("\ufeff", "").encode()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        except UnicodeError as error:
            raise InputError(
                f"byte {getattr(error, 'start', 0):,} is not {encoding} text: the file is damaged,"
                " or needs another encoding= (--encoding)"
            ) from None
    if b"\r" in content:
        content = _with_line_feeds(content)
    content = content.removesuffix(b"\x1a")  # the end of a file under DOS
    if (position := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, position) + 1
        raise InputError(f"line {line} has a zero byte: the file is damaged, or is not text")
    if re.match(rb'\s*(<(!doctype|html|\?xml|table|head)\b|\{\s*"|\[\s*[{\[])', content, re.I):
        raise InputError("the file is a web page, XML or JSON, not a table; export it as CSV")
    return content, encoding


def _with_line_feeds(content: bytes) -> bytes:
    codes = np.frombuffer(content, np.uint8)
    if content.endswith(b"\r") or (codes[1:][codes[:-1] == ord("\r")] != ord("\n")).any():
        return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.replace(b"\r", b"")  # several times as fast as replacing a pair


def _from_byte_order_mark(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _guessed_encoding(content: bytes, expected: Iterable[str]) -> str:
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):  # digits have a zero high byte
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        if not content.isascii():
            content.decode()
    except UnicodeError:
        replaced = _ends(content).decode(errors="replace")
        whole = len(re.sub(r"[\0-\x7f\ufffd]", "", replaced))
        if whole <= 2 + 3 * replaced.count("\ufffd"):  # or else it is UTF-8 with a little damage
            return _code_page(content, expected)
    return "utf-8"


def _ends(content: bytes) -> bytes:
    """Some lines from each end that are not plain ASCII."""
    most = 50_000
    lines = content[:most].splitlines()
    if len(content) > most:
        lines = lines[:-1] + content[-most:].splitlines()[1:]
    return b"\n".join([line for line in dict.fromkeys(lines) if not line.isascii()][:200])


def _code_page(content: bytes, expected: Iterable[str]) -> str:
    """The code page that spells the most known words, or else the most likely one.

    Digits and signs are the same in all of them, so a wrong guess cannot change a number. A header
    is too short for a statistical detector alone.
    """
    from charset_normalizer import from_bytes

    sample = _ends(content)
    wanted = set(re.findall(r"[^\W\d_]+", " ".join(expected).lower()))
    scores = {}
    for page in _CODE_PAGES + _RARE:
        try:
            text = sample.decode(page)
        except UnicodeError:
            continue
        foreign = {word.lower() for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()}
        letters = sum(3 * len(w) * (w in wanted) + words.known_letters(w) for w in foreign)
        # One byte of a two-byte character may decode as a currency sign or a no-break space. It
        # then has another letter next to it, so only isolated signs are counted.
        signs = set(re.findall(r"(?<![^\W\d])[€£](?![^\W\d])|(?<![^\0-\x7f])\xa0", text))
        if letters or page not in _RARE:
            scores[page] = 2 * letters + len(signs)
    best = [page for page, score in scores.items() if score == max(scores.values())]
    # Western text has its accents among plain letters, and other scripts fill whole words.
    if len(best) > 1 and not scores[best[0]] and re.search(rb"[\x80-\xff]{3}", sample):
        guess = from_bytes(sample, cp_isolation=best).best()
        return guess.encoding if guess else best[0]
    return best[0] if best else _CODE_PAGES[0]
