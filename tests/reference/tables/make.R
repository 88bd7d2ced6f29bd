# Tables as R writes them. Run in this folder: Rscript make.R
d <- data.frame(
  iso = c("NA", "ZA", "BW", "ZM", "AO"),
  name = c("New Town", "O'Neil", "Say \"hi\"", NA, "a, b"),
  region = factor(c("east", NA, "west", "east", "west")),
  urban = c(TRUE, FALSE, NA, TRUE, FALSE),
  rate = c(1.5, NA, -0.25, 1e-20, 1234.125),
  count = c(3L, 100000L, 5L, NA, 7L)
)
write.csv(d, "write_csv.csv")
write.csv2(d, "write_csv2.csv", row.names = FALSE)
write.table(d, "spaces.txt")
write.table(d, "spaces_no_rows.txt", row.names = FALSE)
write.table(d, "tabs.txt", sep = "\t")
write.table(d, "commas.csv", sep = ",")
write.table(d, "tabs_blank_corner.txt", sep = "\t", col.names = NA)
write.table(d, "decimal_commas.txt", dec = ",")
write.table(d[-2], "unquoted.txt", quote = FALSE)
write.csv(d[-2], "unquoted.csv", quote = FALSE, row.names = FALSE)
writeLines(capture.output(print(d[-2])), "printed.txt")
write.table(data.frame(rate = c(1.5, 2.5), row.names = c("01001", "01003")), "one_column.txt")
foreign::write.dta(d, "foreign.dta")
