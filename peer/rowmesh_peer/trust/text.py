"""Small files that people edit, read whichever way their editor saved them."""

import codecs
from pathlib import Path

from rowmesh_peer.errors import InputError

# Twice the cluster file of a complete graph on the most peers with the longest names.
MAX_TEXT_BYTES = 128 << 20


def read_text(path: Path, what: str) -> str:
    """The file's text, from UTF-8 or UTF-16, with no byte-order mark and with Unix line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{what} {path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{what} {path} is larger than {MAX_TEXT_BYTES >> 20} MiB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        raise InputError(f"{what} {path} is not text: save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows in the zero byte of its first, ASCII, character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
