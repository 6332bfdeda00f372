"""Decode text files, and walk them in blocks that are parsed at once."""

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.model import Source
from rowmesh_peer.files.common.names import quote

# Large enough for NumPy's parser to run at full speed; small enough to search for a bad cell.
BLOCK_CHARACTERS = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class Text:
    """A file's text, with \\n line ends. `guessed` says that its code page is not known."""

    content: str
    guessed: bool


def _marked_encoding(data: bytes, chosen: str | None) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if chosen is not None:
        return chosen
    # Without a mark, UTF-16 shows in the zero bytes of its digits.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * others.count(0) < len(others):
            return encoding
    return None


def _tidy(content: str) -> str:
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    return content.lstrip("\ufeff").removesuffix("\x1a")  # DOS marked the end of a file


def _decode(data: bytes, encoding: str, errors: str) -> str:
    try:
        return data.decode(encoding, errors)
    except UnicodeDecodeError:
        raise
    except (LookupError, ValueError) as error:
        raise InputError(f"--encoding {quote(encoding)} is not a known text encoding") from error


def preview(head: bytes, encoding: str | None) -> str:
    """The start of a file, decoded well enough to recognise its format."""
    return _tidy(_decode(head, _marked_encoding(head, encoding) or "utf-8", "replace"))


def decode_roughly(chunks: Iterable[bytes], encoding: str | None) -> Iterator[str]:
    """A stream's text, decoded well enough to count its lines and cells."""
    decoder = None
    for chunk in chunks:
        if decoder is None:
            name = _marked_encoding(chunk, encoding) or "latin-1"
            decoder = codecs.getincrementaldecoder(name)("replace")
        yield _tidy(decoder.decode(chunk))


def decode(source: Source) -> Text:
    data = source.read()
    encoding = _marked_encoding(data, source.options.encoding)
    try:
        text = Text(_tidy(_decode(data, encoding or "utf-8", "strict")), guessed=False)
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{source.label}, line {line}: the text is cut off or is not {quote(encoding)}; "
                "give its encoding with --encoding"
            ) from error
        text = Text(_tidy(data.decode("cp1252", "replace")), guessed=True)
    if (zero := text.content.find("\0")) >= 0:
        line = text.content.count("\n", 0, zero) + 1
        raise InputError(
            f"{source.label}, line {line}: a zero byte; the file is damaged, "
            "or is binary data in a format that is not supported"
        )
    return text


def check_western(word: str, what: str) -> None:
    """Refuse a word that was read as Windows-1252 for want of better, and cannot be meant so.

    Other scripts come out as runs of accented letters.
    """
    if re.search(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÿœŒšŠžŽ°µ²³€£·±–’\xa0]", word):
        raise InputError(
            f"{what} is neither UTF-8 nor Windows-1252; give its code page, as in --encoding cp1251"
        )


def offset(content: str, number: int) -> int:
    """Where the line with this number starts, or the length of a text that has fewer lines."""
    start = 0
    for _ in range(min(number - 1, len(content))):
        start = content.find("\n", start) + 1 or len(content)
    return start


def lines(content: str, start: int = 0, number: int = 1) -> Iterator[tuple[int, str, int]]:
    """Each line's number, its text, and the offset of the next line."""
    while start < len(content):
        end = content.find("\n", start)
        end = len(content) if end < 0 else end
        yield number, content[start:end], end + 1
        start, number = end + 1, number + 1


def blocks(
    content: str, start: int, number: int, size: int = BLOCK_CHARACTERS
) -> Iterator[tuple[int, str]]:
    """Runs of whole lines from the offset `start`, each with the number of its first line."""
    while start < len(content):
        end = content.find("\n", start + size)
        end = len(content) if end < 0 else end
        block = content[start:end]
        yield number, block
        start, number = end + 1, number + block.count("\n") + 1
