"""Signs that a column of amounts is not what the claims cost."""

import numpy as np

from bayes_bm.data.reader import Reader
from bayes_bm.data.unused import is_called, numbers_in, of_words, unused
from bayes_bm.errors import warn
from bayes_bm.files.numerals import currency_of
from bayes_bm.files.table import name_key, some

RECOVERY = r"recover|salvage|subrogat|recours|regress|recuper|recobro"
_RESERVE = r"^(?!.*(initial|original|first|date))(.*(reserv|outstanding|provision)|o ?/?s\b)"
_PAID = r"paid|payment|settled|paye|regle|zahlung|pagado"
_WHOLE = r"incurred|total|ultimate|\bnet\b|cost|charge|aufwand"
_CURRENCY = r"currenc|\b(ccy|curr?)\b|wahrung|devise|moneda|valuta"
_CONVERTED = r"\b(base|home|reporting|converted)\b"


def warn_of_money(reader: Reader, rows: np.ndarray | slice = slice(None)) -> None:
    """Warn of currencies that are added up, and of money that the amounts of some rows omit."""
    table, amount = reader.table, np.nan_to_num(reader.read("amount"))[rows]
    name = table.names[reader.places["amount"]]
    _warn_of_currencies(reader, name, rows)

    def found(pattern: str) -> dict[str, np.ndarray]:
        columns = {table.names[k]: numbers_in(reader, k) for k in unused(reader, pattern)}
        return {
            n: x[rows] for n, x in columns.items() if x is not None and (abs(x[rows]) > 1).any()
        }

    recoveries, reserves = found(f"^(?!.*date).*({RECOVERY})"), found(_RESERVE)
    reserves = {x: values for x, values in reserves.items() if x not in recoveries}
    if not (recoveries or reserves):
        return
    paid = found(_PAID)
    whole = not is_called(name, _PAID) and (bool(paid) or is_called(name, _WHOLE))
    back, to_come = sum(map(abs, recoveries.values())), sum(reserves.values())
    netted = is_called(name, r"\bnet\b") or any(
        np.allclose(amount + back, each + share * to_come, atol=0.02)
        for each in (*paid.values(), sum(paid.values()), *found(_WHOLE).values())
        for share in (0, 1)
    )
    missing = [f"+ {_quoted(x)}" for x in reserves if not (whole or is_called(name, _RESERVE))]
    missing += [
        f"{'-' if x.sum() > 0 else '+'} {_quoted(n)}" for n, x in recoveries.items() if not netted
    ]
    if missing:
        given = name if "amount" in reader.trees else _quoted(name)
        warn(
            f"{table.source}: the amounts in {name!r} seem to leave out a reserve or a recovery. "
            f'If so, give amount="{given} {" ".join(missing)}" (--amount).'
        )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _warn_of_currencies(reader: Reader, name: str, rows: np.ndarray | slice) -> None:
    converted = len(reader.parts["amount"]) > 1 and set(name) & set("*/")
    if converted or is_called(name, _CONVERTED) or any(map(currency_of, name_key(name).split())):
        return
    for place, cells in of_words(reader):
        held = np.bincount(cells.codes[rows], minlength=len(cells.text)) > 0
        words, column = (
            cells.text.filter(held & ~cells.blank).to_pylist(),
            reader.table.names[place],
        )
        kinds = {currency_of(each) or each.upper() for each in words}
        if len(kinds) > 1 and (is_called(column, _CURRENCY) or all(map(currency_of, words))):
            given = f"({name})" if "amount" in reader.trees else _quoted(name)
            warn(
                f"{reader.table.source}: column {column!r} names several currencies "
                f"({some(sorted(words))}), and the amounts are added as they stand. Convert them "
                f'with amount (--amount), as in "{given} * rate", or by '
                f"where({_quoted(column)} == {words[-1]!r}, ..., ...)."
            )
