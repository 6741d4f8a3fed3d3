"""Ways to label the years from 2020 on."""

STYLES = {
    "years": lambda year: year,
    "spans": lambda year: f"{year}/{year % 100 + 1}",
    "prefixed": lambda year: f"FY{year}",
    "starts": lambda year: f"{year}-01-01",
    "ends": lambda year: f"{year}-12-31",
    "digits": lambda year: year * 10_000 + 101,
    "numbers": lambda year: year - 2019,
    "words": lambda year: f"Year {year - 2019}",
}
DATED = list(STYLES)[:-2]


def relabelled(frame, style):
    return frame.assign(period=frame["period"].map(STYLES[style]))
