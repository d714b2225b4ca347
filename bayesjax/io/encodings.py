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
# In Western text, accented letters are a minority of a word, and symbols stand outside words.
_SYMBOLS = r"\xa2-\xa9\xac\xaf\xb1\xb6\xb8\xb9\xbc-\xbe\u2020\u2021\u02c6\u02dc\u0192\u201a"
_NOT_WESTERN = re.compile(
    rf"\ufffd|[À-ÿ]{{4}}|[a-zà-ÿ][À-ÖØ-ÞŠŒŽŸ]|[{_SYMBOLS}³][A-Za-zÀ-ÿ]|[A-Za-zÀ-ÿ][{_SYMBOLS}„¿]"
)
MOST_WORDS = 2000


def decode(content: bytes, encoding: str | None, remarks: list[str]) -> str:
    """The text. An encoding that had to be guessed is added to `remarks`."""
    marked = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError as error:
        raise DataError(f"There is no encoding {encoding!r}. Use a name such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        problem = f"Line {line} is not {(known or 'utf-8').removesuffix('-sig')} text."
        if known:
            raise DataError(f"{problem} Save the file again as UTF-8.") from error
        _refuse_binary(b"\0" in content)
        text = _legacy(content, problem, remarks)
    _refuse_binary("\0" in text)
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _refuse_binary(is_binary: bool) -> None:
    if is_binary:
        raise DataError("It is not a text table. Save it as CSV in UTF-8, .xlsx, .dta or .parquet.")


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators leave every other byte zero."""
    start = content[:4000]
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 > 10 * start[low::2].count(0):
            return name
    return None


def _legacy(content: bytes, problem: str, remarks: list[str]) -> str:
    """Detectors often err on a few names, so one is trusted only where the other agrees."""
    import chardet
    import charset_normalizer

    words = list(dict.fromkeys(_FOREIGN_WORD.findall(content)))[:MOST_WORDS]
    if sum(_decodes(word, "utf-8") for word in words) > len(words) / 3:
        raise DataError(f"{problem} Other lines are, so it mixes encodings. Retype that line.")
    sample = b" ".join(words)
    best = charset_normalizer.from_bytes(sample).best()
    guesses = [chardet.detect(sample)["encoding"], best.encoding if best else None]
    readings = {name: sample.decode(name) for name in guesses if name and _decodes(content, name)}
    agreed = all(name in readings for name in guesses) and len(set(readings.values())) == 1
    if not agreed and _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        options = [f"{name} gives {text[:30]!r}" for name, text in readings.items()]
        raise DataError(
            f"{problem} Its code page is unclear{f' ({listing(options)})' if options else ''}. "
            "Save the file as UTF-8, or name its encoding, such as cp1252."
        )
    encoding = next(iter(readings)) if agreed else "cp1252"
    examples = listing((repr(word.decode(encoding, "replace")) for word in words), 3)
    remarks.append(
        f"It is not Unicode, and was read as {encoding}, which gives {examples}. If that is "
        "garbled, name its encoding."
    )
    return content.decode(encoding)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except (UnicodeDecodeError, LookupError):
        return False
    return True
