"""The formulas that find what is wrong with a filled form."""

from collections.abc import Iterator
from functools import partial

from bayes_bm.export.dialects import Text
from bayes_bm.export.workbook.workings import Step, Test, Workings


def _of_numbers(work: Workings) -> Iterator[Test]:
    def sound(key: str, column: int) -> str:
        x = work.given(key, column)
        test = f"{x} = INT(ABS({x}))" if key == "claims" else f"{x} > 0"
        if key == "exposure" and column > 1:
            test = f"OR({test}, AND({x} = 0, {work.given('claims', column)} = 0))"
        return f"AND(ISNUMBER({x}), {test})"

    asked = {"claims": work.past, "exposure": work.all, "tariff": work.all, "severity": [1]}
    for key in (each for each in asked if each in work.form.rows):
        fault = "is not a count" if key == "claims" else "is not a positive number"
        yield Test(key, partial(sound, key), fault, asked[key])


def _first_so_far(work: Workings, test: Test, before: Step | None, column: int) -> str:
    earlier = str(before(column)) if before else '""'
    if column not in test.columns:
        return earlier
    where = "Next period" if column == 1 else f"History {column - 1}"
    name, value = (work.form.cell(test.key, each) for each in (0, column))
    text = f'"{where}: " & {name} & IF({value} = "", " is empty.", " {test.fault}.")'
    fine = f'OR({earlier} <> "", {work.counts(column)} = 0, IFERROR({test.formula(column)}, FALSE))'
    return f'IF({fine}, {earlier}, IFERROR({text}, "{where} holds an error."))'


def message(work: Workings, prices: dict[str, Text]) -> Text:
    """Return the cell that names the first thing wrong, or is empty text."""
    found = None
    for test in [*_of_numbers(work), *work.tests]:
        found = work.step("First problem so far", partial(_first_so_far, work, test, found))
    priced = f"COUNT({', '.join(map(str, prices.values()))}) = {len(prices)}"
    text = work.one("Message", f'IF({priced}, "", "This history lies beyond the tables.")')
    for column in reversed(work.all) if found else ():
        text = work.one(
            "Message", f'IF({found and found(column)} <> "", {found and found(column)}, {text})'
        )
    return text
