"""The encoding of a text file, which seldom says what it is."""

import codecs
import re
from itertools import pairwise
from typing import NamedTuple

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class CodePage(NamedTuple):
    """`common` matches a letter that is frequent in its languages, and so tells it from others."""

    title: str
    common: str


# Where they fit equally well, the first counts. The East Asian ones hold each other's bytes, but
# keep their frequent characters in different places: `_is_frequent` knows those.
CODE_PAGES = {
    "cp1252": CodePage("Windows-1252", "[àâäåæçèéêëíîñóôöøùúüßãõáòì]"),
    "cp1250": CodePage("Windows-1250", "[áäâăąćčçďéęěíîĺľłńňóôöőřśšşťţúůüűýźżžß]"),
    "cp1251": CodePage("Windows-1251", "[\u0430-\u044f\u0451\u0454\u0456\u0457]"),
    "cp932": CodePage("code page 932 (Japanese)", "[\u3040-\u30ff\u4e00-\u9fff]"),
    "gbk": CodePage("GBK (Chinese)", "[\u4e00-\u9fff]"),
}
_FREQUENT_FIRST_BYTES = {"cp932": range(0x82, 0x99), "gbk": range(0xB0, 0xD8)}
_LATIN_SIGNS = "°²³µ€£±·\u00d7\u00a0\u2013\u2014\u2018\u2019\u201c\u201d\u201e"
_SAMPLED_WORDS = 2000  # Far more than it takes to tell, and quick in a file of any size.


def encoding_of(start: bytes, *, is_whole: bool) -> str:
    """From a file's first bytes. It is a guess if it is one of the `CODE_PAGES`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each Latin letter.
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start, final=is_whole)
    except UnicodeDecodeError:
        words = [word for word in start.split() if not word.isascii()][:_SAMPLED_WORDS]
        return max(CODE_PAGES, key=lambda page: sum(_fit(word, page) for word in words))
    return "utf-8"


def _fit(word: bytes, page: str) -> int:
    """How many of a word's bytes read as what people write, less those that read as nonsense."""
    try:
        text = word.decode(page)
    except UnicodeDecodeError:
        return -10 * len(word)
    fit, is_latin = 0, page in ("cp1252", "cp1250")
    for run in re.finditer(r"[^\0-\x7f]+", text):
        before, after = text[run.start() - 1 : run.start()], text[run.end() : run.end() + 1]
        # Latin words have few accents in a row, and other scripts do not mix with Latin letters.
        in_a_word = any(side.isalpha() and side.islower() for side in (before, after))
        is_in_place = len(run[0]) <= 3 - (not in_a_word) * 2 if is_latin else not in_a_word
        for letter in run[0]:
            encoded = letter.encode(page)
            if letter in _LATIN_SIGNS and len(encoded) == 1:
                is_good = letter != "³" or not after.isalpha()  # Else it is the Polish ł.
            else:
                is_good = is_in_place and _is_frequent(letter, encoded, page)
            fit += sum(byte > 0x7F for byte in encoded) * (1 if is_good else -1)
    # A capital in the middle of a word is rare in any alphabet.
    return fit - 2 * sum(a.islower() and b.isupper() and b > "\x7f" for a, b in pairwise(text))


def _is_frequent(letter: str, encoded: bytes, page: str) -> bool:
    is_common = re.fullmatch(CODE_PAGES[page].common, letter.lower())
    return bool(is_common) and encoded[0] in _FREQUENT_FIRST_BYTES.get(page, range(256))
