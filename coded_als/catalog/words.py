"""Finds the words of a title or an attribute, in any script."""

import functools
import itertools
import re
import unicodedata

ARTICLES = {"the", "a", "an", "le", "la", "les", "l", "el", "il", "der", "die", "das"}
# What a word is the same without: accents, apostrophes, the optional vowel marks of Hebrew and
# Arabic, soft hyphens, joiners and variation selectors.
_OPTIONAL = re.compile(
    "['\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u0652\u0670"
    "\xad\u200c\u200d\ufe00-\ufe0f]"
)
# Thai, Lao, Myanmar, Khmer, kana and Han have no blanks between their words.
_UNSPACED = (
    "\u0e01-\u0eff\u1000-\u109f\u1780-\u17d3\u3005\u3041-\u30fa\u30fc-\u30ff\u3400-\u9fff"
    "\U00020000-\U0003ffff"
)


def words_of(text: str) -> list[str]:
    """Return a text's words in lower case, without accents.

    Where a script does not part its words, each pair of neighbouring letters stands for one.

    >>> words_of("Café 咖啡豆, नीला")
    ['cafe', '咖啡', '啡豆', 'नीला']
    """
    letters = _OPTIONAL.sub("", unicodedata.normalize("NFKD", text.casefold()))
    if letters.isascii():
        return re.findall(r"\w+", letters)
    words, (word, letter) = [], _patterns()
    for unspaced, spaced in word.findall(letters):
        pairs = map("".join, itertools.pairwise(letter.findall(unspaced)))
        words += [*pairs] or [unspaced or spaced]
    return words


def name_of(title: str) -> list[str]:
    """Return a title's words without its brackets, and without articles, which catalogs move."""
    start, end = title.find("("), title.rfind(")")
    plain = title[:start] + title[end + 1 :] if 0 <= start < end else title
    return [word for word in words_of(plain) if word not in ARTICLES]


@functools.cache
def _patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    r"""Return patterns for a word and for a letter. Both have their marks, which \w lacks."""
    marks = "".join(c for c in map(chr, range(0x20000)) if unicodedata.category(c)[0] == "M")
    word = rf"((?:[{_UNSPACED}][{marks}]*+)++)|((?:[^\W{_UNSPACED}][{marks}]*+)++)"
    return re.compile(word), re.compile(f".[{marks}]*")
