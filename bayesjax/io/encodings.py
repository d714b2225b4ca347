"""Bytes as text, in the encoding that they mark or that their letters point to."""

import codecs
import re

from bayesjax.errors import DataError, listing

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][\x40-\x7b\x80-\xff]*")
_USUAL_ENCODINGS = (
    "utf-16-le utf-16-be cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp850 "
    "mac-roman iso8859-2 koi8-r gb18030 big5hkscs cp932 euc-jp cp949"
)
# A few names say little, so another code page must fit this much better than the commonest.
WESTERN, WESTERN_ODDS = "cp1252", 3
MOST_WORDS = 2000
_NOT_TEXT = "It is not a text table. Save it as CSV in UTF-8, .xlsx, .dta or .parquet."


def decode(content: bytes, encoding: str | None, remarks: list[str]) -> str:
    """The text. A code page that had to be guessed is added to `remarks`."""
    marked = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _guessed(content, remarks)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise DataError(f"There is no encoding {encoding!r}. Use a name such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise DataError(
            f"Line {line} is not {encoding.removesuffix('-sig')} text. Retype that line, or name "
            "the file's encoding with encoding=."
        ) from error
    if "\0" in text:
        raise DataError(_NOT_TEXT)
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _guessed(content: bytes, remarks: list[str]) -> str:
    """UTF-8 if that fits many of the foreign words, and otherwise chardet's guess from them."""
    is_wide = b"\0" in content
    if not is_wide and _is_utf8(content):
        return "utf-8"
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(content)))[:MOST_WORDS]
    if not is_wide and sum(map(_is_utf8, words)) > len(words) / 3:
        return "utf-8"
    import chardet

    guesses = chardet.detect_all(
        content if is_wide else b"\n".join(words),
        ignore_threshold=True,
        compat_names=False,
        include_encodings=_USUAL_ENCODINGS.split(),
    )
    encoding = max(
        guesses,
        key=lambda guess: guess["confidence"] * WESTERN_ODDS ** (guess["encoding"] == WESTERN),
    )["encoding"]
    if encoding is None:
        raise DataError(_NOT_TEXT)
    if not is_wide:
        examples = listing((repr(word.decode(encoding, "replace")) for word in words), 3)
        remarks.append(
            f"It is not Unicode, and was read as {encoding}, which gives {examples}. If that is "
            "garbled, name its encoding with encoding=."
        )
    return encoding


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True
