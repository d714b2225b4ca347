"""Bytes as text: in UTF-8, in the encoding that the user names, or in the one that chardet sees."""

import re

import chardet

from bayesjax.errors import DataError, listing

_USUAL_ENCODINGS = (
    "utf-16 utf-16-le utf-16-be utf-32 cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 "
    "cp874 cp850 mac-roman iso8859-2 koi8-r gb18030 big5hkscs cp932 euc-jp cp949"
)
# A few names say little, so another code page must fit this much better than the commonest.
WESTERN, WESTERN_ODDS = "cp1252", 3
_FOREIGN_WORD = re.compile(r"\b[A-Za-z]*[^\0-\x7f][^\0-@]*")
_NOT_TEXT = "It is not a text table. Save it as CSV in UTF-8, .xlsx, .dta or .parquet."


def decode(content: bytes, encoding: str | None, remarks: list[str]) -> str:
    """The text. A code page that had to be guessed is added to `remarks`."""
    chosen = encoding or _encoding_of(content)
    try:
        text = content.decode(chosen)
    except LookupError as error:
        raise DataError(f"There is no encoding {chosen!r}. Use a name such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise DataError(
            f"Line {line} is not {chosen} text. Retype that line, or name the file's encoding "
            "with encoding=."
        ) from error
    if "\0" in text:
        raise DataError(_NOT_TEXT)
    if encoding is None and not chosen.startswith("utf"):
        examples = listing(map(repr, dict.fromkeys(_FOREIGN_WORD.findall(text))), 3)
        remarks.append(
            f"It is not Unicode, and was read as {chosen}, which gives {examples}. If that is "
            "garbled, name its encoding with encoding=."
        )
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _encoding_of(content: bytes) -> str:
    if b"\0" not in content and content.decode(errors="ignore").encode() == content:
        return "utf-8"
    guesses = chardet.detect_all(
        content,
        ignore_threshold=True,
        max_bytes=len(content),
        compat_names=False,
        include_encodings=_USUAL_ENCODINGS.split(),
    )
    best = max(guesses, key=lambda g: g["confidence"] * WESTERN_ODDS ** (g["encoding"] == WESTERN))
    if best["encoding"] is None:
        raise DataError(_NOT_TEXT)
    return best["encoding"]
