# Exports the sample data from Debian's r-cran-spdata and r-cran-plm. Run in this folder: Rscript export.R
suppressMessages({ library(sf); library(sp); library(spData) })

states <- us_states[order(us_states$NAME), c("GEOID", "NAME")]
names(states)[1:2] <- c("fips", "name")
all_names <- sort(c(state.name, "District of Columbia"))
abbreviation <- setNames(c(state.abb, "DC"), c(state.name, "District of Columbia"))
states$abbr <- unname(abbreviation[states$name])

# Cigar numbers the 50 states and the District of Columbia alphabetically.
data(Cigar, package = "plm")
cigar <- data.frame(abbr = unname(abbreviation[all_names[Cigar$state]]), year = Cigar$year + 1900, Cigar[-(1:2)])
write.csv(cigar, "cigar.csv", row.names = FALSE, quote = FALSE)
st_write(st_transform(states[states$abbr %in% cigar$abbr, ], 5070), "states.gpkg", delete_dsn = TRUE, quiet = TRUE)

tracts <- st_read(system.file("shapes/boston_tracts.shp", package = "spData"), quiet = TRUE)
tracts <- tracts[c("poltract", "TOWN", "CMEDV", "CRIM", "RM", "AGE", "NOX", "DIS", "LSTAT", "PTRATIO")]
names(tracts)[1:10] <- c("tract", "town", "value", "crime", "rooms", "age", "nox", "distance", "lowstatus", "pupils")
st_write(tracts, "boston.shp", delete_dsn = TRUE, quiet = TRUE)

# Three decades as columns, the way a shapefile holds a panel.
decades <- transform(subset(cigar, year %in% c(1970, 1980, 1990)), year = year - 1900)
decades <- with(decades, data.frame(abbr, year, SALES = sales, PRICE = 100 * price / cpi, INCOME = 100 * ndi / cpi))
wide <- reshape(decades, direction = "wide", idvar = "abbr", timevar = "year", sep = "")
folder <- tempfile()
dir.create(folder)
st_write(merge(st_read("states.gpkg", quiet = TRUE), wide), file.path(folder, "decades.shp"), quiet = TRUE)
zip("decades.zip", list.files(folder, full.names = TRUE), flags = "-jq")

# House sales, with coordinates to the nearest metre.
data(house)
sales <- with(as.data.frame(house), data.frame(
  price, age = round(100 * age), area = TLA, lot = lotsize, rooms, beds, year = as.character(syear),
  x = round(long), y = round(lat)
))
write.csv(sales, "lucas.csv", row.names = FALSE, quote = FALSE)
