"""Read a file's bytes, and turn them into text whichever program saved them."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from shem.errors import ShemError, suggest
from shem.files.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES

_PLAIN_TEXT = bytes(range(32, 127)) + b"\t\r\n"
_REPLACEMENTS = {
    **dict.fromkeys("\f\x85\u2028\u2029", "\n"),
    **dict.fromkeys("\xa0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b", ""),
    **{chr(code + 0xFEE0): chr(code) for code in range(33, 127)},  # East Asian keyboards type full-width forms of ASCII
}
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or say why it cannot be read."""
    if "\0" in str(path):
        raise ShemError(f"{shorten(str(path))} is no file's name. In YAML, write a backslash in single quotes.")
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise ShemError(f"{path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise ShemError(f"{path} is not a regular file. Save its content to a file, and name that.")
        check_size(status.st_size, MAX_FILE_BYTES, str(path))
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise ShemError(f"{path} does not exist. {_near_miss(path)}") from None
    except OSError as error:
        raise ShemError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None


def is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112  # Path.is_dir raises where access is denied


def natural_order(path: Path) -> tuple[str, Path]:
    """Return the key that sorts 2.png before 10.png."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path).lower()), path


def _near_miss(path: Path) -> str:
    with suppress(OSError):
        return suggest(path.name, sorted(item.name for item in path.parent.iterdir() if item.name[0] != "."))
    return f"Check the folder {path.parent.absolute()}."


def check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise ShemError(f"{name} is too large: {size:,} bytes, where the limit is {limit >> 20} MiB. Use a part of it.")


def check_count(count: int, limit: int, what: str, name: str) -> None:
    if count > limit:
        raise ShemError(f"{name} holds more than the limit of {limit:,} {what}. Use a part of it.")


def unpack(data: bytes, name: str, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a gzipped file, or any other file as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while piece := file.read(2**22):
                unpacked.write(piece)
                check_count(unpacked.tell(), limit, "bytes when unpacked", name)
    except (OSError, EOFError, zlib.error):
        raise ShemError(f"{name} is cut short or damaged, and cannot be unpacked. Copy or save it again.") from None
    return unpacked.getvalue()


def decode(data: bytes, name: str, limit: int = MAX_TEXT_BYTES) -> str:
    """Return the text, with no byte-order mark, plain spaces, and every line ended by a bare line feed."""
    data = unpack(data, name, limit)
    check_size(len(data), limit, name)
    try:
        encoding = _encoding(data)
        text = data.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise ShemError(f"{name} is cut short or is not a text file. Save it as plain text in UTF-8.") from None
    text = text.rstrip("\0\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A long capture has few characters beyond ASCII, so only those are searched.
    rare = "".join(set(text.encode().translate(None, _PLAIN_TEXT).decode()))
    if re.search("[\0-\x08\x0e-\x1f]", rare):
        raise ShemError(f"{name} is not a text file. Save it as plain text (from a spreadsheet, as CSV).")
    for character in _REPLACEMENTS.keys() & set(rare):
        text = text.replace(character, _REPLACEMENTS[character])
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    # A mark or a µ in UTF-8 outweighs a stray byte from elsewhere.
    if any(sign.encode() in data for sign in "\ufeff\u00b5\u03bc"):
        return "utf-8"
    with suppress(UnicodeDecodeError):
        data.decode("utf-8")
        return "utf-8"
    # Only µ changes a value. Windows and Mac code pages all have it at B5; DOS and East Asian ones have it elsewhere.
    for micro, encoding in ((b"\x83\xca", "cp932"), (b"\xa6\xcc", "gbk"), (b"\xe6", "cp850")):
        if re.search(rb"[\d(\[] ?" + micro + rb"[sVAFHS]?(?![A-Za-z\x80-\xff])", data):
            return encoding
    return "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"


def shorten(value: object) -> str:
    """Return a value as a message quotes it."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}…"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(items: Iterable[str], most: int = 12) -> str:
    """Return the items as a sentence lists them: "a, b and c"."""
    words = list(items)
    words = words if len(words) <= most else [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
