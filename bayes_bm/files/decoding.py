"""The bytes of a text file, in whatever encoding, as UTF-8."""

import codecs
import itertools
import re
from collections.abc import Sequence

from bayes_bm.errors import DataError
from bayes_bm.files.table import name_key

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Where several fit equally well, the earlier is taken.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256"),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "mac_roman"),
)
# The letters beyond ASCII of each language that those pages write in Latin letters.
_ALPHABETS = (
    *("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúüªº", "áâãàçéêíóôõúüªº", "àèéìíòóùúçïü", "åäöæøéèóòô"),
    *("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    *("çğıi̇öşüâîû", "ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž", "áéíóúäëïöü"),
)
_ICELANDIC = "áðéíóúýþæöø"
_SAMPLE = 200_000


def to_utf8(
    data: bytes, encoding: str | None, wanted: Sequence[str], source: str
) -> tuple[bytes, list[str]]:
    """Return the text as UTF-8 without a byte-order mark, and a note if its encoding is a guess."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    notes = []
    # A byte-order mark is proof, so it outranks an option that was meant for another file.
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding is None and b"\0" not in data and not _is_utf8(data):
        encoding, example = _guess_code_page(data, wanted, source)
        notes.append(
            f"The file is not UTF-8. Read it as {encoding}, which gives {example!r} "
            "(option: encoding)."
        )
    if encoding is not None and not (encoding == "utf-8" and _is_utf8(data)):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise _undecodable(data, getattr(error, "start", 0), encoding, source) from None
    if b"\0" in data:
        raise DataError(
            f"{source} is damaged, or is not a CSV, TSV, xlsx or Parquet file. Save it again in "
            "one of those formats."
        )
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), notes


def _undecodable(data: bytes, position: int, encoding: str, source: str) -> DataError:
    line = data.count(b"\n", 0, position) + 1
    return DataError(
        f"{source} is not valid {encoding} text in line {line}. Save it again as UTF-8, or name "
        "its encoding in the option encoding."
    )


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_code_page(data: bytes, wanted: Sequence[str], source: str) -> tuple[str, str]:
    """Return the likeliest code page, and a word in it by which the user can judge."""
    from charset_normalizer.md import mess_ratio

    # Only the fields with unusual bytes say anything, and each need say it once.
    lines = (line for line in re.finditer(rb"[^\r\n]+", data) if not line[0].isascii())
    text = b"\n".join(line[0][:_SAMPLE] for line in itertools.islice(lines, 2000))
    fields = [each for each in dict.fromkeys(re.split(rb'[\n\t,;"]', text)) if not each.isascii()]
    if sum(map(_is_utf8, fields)) >= len(fields) / 2:  # UTF-8 with some lines from elsewhere
        try:
            data.decode()
        except UnicodeDecodeError as error:
            raise _undecodable(data, error.start, "utf-8", source) from None
    keys, ranked = {name_key(name) for name in wanted}, []
    for place, page in enumerate(_CODE_PAGES):
        try:
            words = [each.decode(page).strip() for each in fields[:500]]
        except UnicodeDecodeError:
            continue
        named = len(keys.intersection(map(name_key, words)))
        # A few words give a noisy measure, so small differences do not outweigh the order.
        mess = mess_ratio(" ".join(words * 8), maximum_threshold=10) + 0.01 * place
        amounts = sum(bool(re.search(r"[£¥€]\s?\d|\d\s?[£¥€]", word)) for word in words)
        # Western files often mix languages. The other pages are mostly used for one.
        several = place > 0 and not _in_one_alphabet("".join(words), _ALPHABETS)
        ranked.append((-named, _misfits(words) - amounts, several, mess, page, words[0][:40]))
    return min(ranked)[-2:]


def _misfits(cells: Sequence[str]) -> int:
    """Count what no language writes, such as a symbol among letters, or a mix of alphabets."""
    odd = r"[^\W\d_][¡-³µ-¿×÷‚„…†‡ˆ‰‹›ƒ˜™]+[^\W\d_]|[£¥¯³¹¼¾][^\W\d_]|[À-ſ]{4}|[a-z][À-Þ]"
    mixed = r"[A-Za-z][\u0370-\u06ff\u3000-\uffff]|[\u0370-\u06ff\u3000-\uffff][A-Za-z]"
    found = sum(bool(re.search(f"{odd}|{mixed}|\\bÝ", cell)) for cell in cells)
    text = " ".join(cells)
    # Turkish read as Western looks Icelandic, but lacks that language's commonest accents.
    alphabets = _ALPHABETS + (_ICELANDIC,) * bool(re.search("[áéíóúæ]", text))
    return found + sum(not _in_one_alphabet(x, alphabets) for x in re.findall(r"[^\W\d_]+", text))


def _in_one_alphabet(text: str, alphabets: Sequence[str]) -> bool:
    letters = set(re.findall("[ß-öø-ſ]", text.lower()))
    return any(letters <= set(each) for each in alphabets)
