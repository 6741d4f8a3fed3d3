# Writes the files of this folder. It needs the packages bit64, data.table and haven.
Sys.setenv(TZ = "Europe/Berlin")
days <- c("2021-01-01", "2021-07-01", NA)
book <- data.frame(
  policy = bit64::as.integer64(c("9007199254740993", "9007199254740995", "7")),
  period = 2021L,
  claims = haven::labelled(c(0, 1, 2), c(none = 0, one = 1, two = 2)),
  long = bit64::as.integer64(c(5, NA, -3)),
  zone = haven::labelled(c(2L, 1L, 2L), c(North = 1L, South = 2L)),
  age = haven::labelled_spss(c(30, 99, 41), c(unknown = 99), na_values = 99),
  kind = addNA(factor(c("b", NA, "a"), c("b", "a"))),
  word = c("é", NA, "x"),
  flag = c(TRUE, NA, FALSE),
  day = as.Date(days),
  whole_day = data.table::as.IDate(days),
  local = as.POSIXct(days),
  zoned = as.POSIXct(days, tz = "America/New_York"),
  never = as.Date(c(Inf, -Inf, 2932896))
)
book$parts <- as.POSIXlt(days)
book$items <- list(1:2, "a", NULL)
book$square <- matrix(1:9, 3)
book$inner <- data.frame(a = 1:3, b = 4:6)
book$code <- I(list(sum, quote(x + 1), y ~ x))
saveRDS(book, "frame.rds")
table <- data.table::as.data.table(book[1:14])
settings <- list(a = 1)
save(table, settings, file = "table.rda")
saveRDS(tibble::as_tibble(book[1:14]), "tibble.rds", ascii = TRUE)
sas <- data.frame(policy = c("A", "B"), start = as.Date(days[1:2]), stop = as.POSIXct("2021-12-31 23:59:59", tz = "UTC"))
suppressWarnings(haven::write_sas(sas, "spells.sas7bdat"))
