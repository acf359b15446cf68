"""Finds a text file's encoding, and converts the file to UTF-8."""

import codecs
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from coded_als.base.errors import Problem
from coded_als.reading.context import ReadContext

CHUNK_BYTES = 8 << 20  # bounds how much text is parsed at once

# Among all that it knows, charset-normalizer reads a few Russian titles as Johab, a Korean page.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253"]
_CODE_PAGES += ["cp1254", "cp1255", "cp1256", "cp1257", "mac_roman", "cp850", "koi8_r"]
_WESTERN = "coded-als-western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Decode a stray byte as a Western character of its own, so that two ids never merge."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


class Text:
    """A text file in any encoding, read as UTF-8 with \\n line ends.

    `opening` holds its first bytes after any whitespace.
    """

    def __init__(self, path: Path, context: ReadContext) -> None:
        self._path, self._limits = path, context.limits
        self.size = path.stat().st_size
        self._errors, self.is_utf8 = "strict", False
        self._encoding = context.options.encoding or self._wide() or self._guess(context)
        context.reading.encoding = self._encoding
        starts = (piece.lstrip() for piece in self._utf8(1 << 16))
        self.opening = _plain_lines(next(filter(None, starts), b"")[:4096].rstrip(b"\x1a\0"))

    def whole(self) -> bytes:
        """Return all the text, however long its lines are."""
        return b"".join(self._utf8(CHUNK_BYTES)).rstrip(b"\x1a\0")

    def chunks(self, size: int | None = None) -> Iterator[bytes]:
        """Yield the text in chunks of whole lines, each of about `size` bytes."""
        held: list[bytes] = []
        for piece in self._utf8(size or CHUNK_BYTES):
            # A final \r may be half of a \r\n, so its line waits for the next piece.
            end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, len(piece) - 1)) + 1
            if end:
                yield _plain_lines(b"".join([*held, memoryview(piece)[:end]]))
                held = []
            held.append(piece[end:])
            self._limits.check_line(sum(map(len, held)))
        if last := b"".join(held).rstrip(b"\x1a\0"):  # old tools mark or pad the end
            yield _plain_lines(last + b"\n")

    def _utf8(self, size: int) -> Iterator[bytes]:
        pieces = self._raw(size) if self.is_utf8 else self._transcoded(size)
        yield next(pieces, b"").removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)
        yield from pieces

    def _raw(self, size: int) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            yield from iter(lambda: file.read(size), b"")

    def _transcoded(self, size: int) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(self._raw(size), self._encoding, self._errors):
                yield text.encode()
        except UnicodeError as error:
            cause = getattr(error, "reason", error)
            raise Problem(f"the file is not {self._encoding} ({cause}); set encoding") from None

    def _wide(self) -> str | None:
        """Return UTF-16 or UTF-32 if the first bytes show one of them, and else None."""
        start = next(self._raw(4096), b"")
        if (marked := json.detect_encoding(start)) in ("utf-16", "utf-32"):  # by a byte order mark
            return marked
        # Without the mark, "1,2" in UTF-16 is valid UTF-8 too. Every other byte of it is zero.
        for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
            if start[zeros::2].count(0) > len(start) / 8 + 4 * start[others::2].count(0):
                return encoding
        return None

    def _guess(self, context: ReadContext) -> str:
        """Return the likeliest encoding.

        charset-normalizer needs the whole file in memory, and takes UTF-8 with one stray byte for
        another encoding, which spoils every accent. So the file is first checked as UTF-8.
        """
        good, bad, sample = self._count_utf8()
        if not bad:
            self.is_utf8 = True
            return "utf-8"
        self._errors = _WESTERN
        if good >= bad:
            context.note(f"bytes that are not UTF-8: {bad:,}; they were read as cp1252")
            return "utf-8"
        encoding = _code_page(sample)
        context.note(
            f"the file is not UTF-8, and {encoding} is a guess; if ids look wrong, set encoding"
        )
        return encoding

    def _count_utf8(self) -> tuple[int, int, bytes]:
        """Return the counts of valid non-ASCII characters and of invalid bytes, and a sample.

        The sample holds non-ASCII fields from around the invalid bytes, to guess a code page by.
        """
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        good = bad = 0
        fields: dict[bytes, None] = {}
        for piece in itertools.chain(self._raw(1 << 20), [b"\n"]):
            if piece.isascii() and not decoder.getstate()[0]:
                continue
            text = decoder.decode(piece)
            valid = len(text.encode(errors="ignore").decode())
            bad += len(text) - valid
            good += valid - len(text.encode("ascii", "ignore"))
            if valid < len(text) and len(fields) < 500:
                words = re.split(rb"[\r\n\t,;]", piece)[1:-1] or [piece[:1000]]
                fields |= dict.fromkeys(word[:200] for word in words if not word.isascii())
        return good, bad, b"\n".join(list(fields)[:500])


def _code_page(sample: bytes) -> str:
    """Return the legacy code page that reads this sample best."""
    # charset-normalizer reads a few Western names wrongly: "Niño" as "Nińo", and "£5" as Japanese.
    western = sample.decode("cp1252", "replace")
    odd = [char for char in western if not char.isascii()]
    if len(odd) < len(western) / 3 and all(c.isalpha() or c in "‘’“”–—…€£°«»®©™\xa0" for c in odd):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    # It also reads a few Chinese titles, such as "霸王别姬", as a mix of Korean and Chinese.
    korean, chinese = (len(re.findall(f"[{span}]", str(best))) for span in ("가-힣", "一-鿿"))
    if not best or (best.encoding == "cp949" and chinese > korean / 10):
        return "gb18030" if best else "cp1252"
    return best.encoding


def _is_binary(chunk: bytes) -> bool:
    """Return whether a chunk has more control bytes than the odd one in a review's text."""
    controls = len(chunk) - len(chunk.translate(None, bytes([0, *range(2, 9), *range(14, 26)])))
    return b"\0\0\0" in chunk or controls > max(2, len(chunk) / 100)


def _plain_lines(chunk: bytes) -> bytes:
    """Return the chunk with \\n line ends, or refuse it if it is binary."""
    if b"\0" in chunk and _is_binary(chunk):
        raise Problem("the file has zero bytes, so it is not text, or is damaged; send CSV")
    if b"\r" in chunk:
        chunk = chunk.replace(b"\r\n", b"\n")
        chunk = chunk.replace(b"\r", b"\n")
    return chunk
