# Writes the weights files beside it: Rscript write.R, in this folder.
# A 5 x 4 grid in shuffled order, then an island. `code` is a permutation of the record numbers.
library(spdep)
set.seed(1)
cells <- sf::st_make_grid(offset = c(0, 0), cellsize = 1, n = c(5, 4))[sample(20)]
cells <- c(cells, cells[1] + c(30, 30))
code <- sample(21)
corners <- t(sapply(cells, sf::st_bbox))
write.csv(data.frame(code, name = paste("place", code), west = corners[, 1], south = corners[, 2]), "layer.csv",
          row.names = FALSE)

nb <- poly2nb(cells)
named <- structure(nb, region.id = as.character(code))
listw <- nb2listw(nb, style = "W", zero.policy = TRUE)
links <- listw2sn(listw)
write.nb.gal(nb, "records.gal")
write.nb.gal(named, "ids.gal", oldstyle = FALSE, shpfile = "layer", ind = "code")
write.sn2gwt(links, "records.gwt")
write.sn2gwt(listw2sn(nb2listw(named, zero.policy = TRUE)), "ids.gwt", shpfile = "layer", ind = "code", useInd = TRUE)
# The header names the id column, and the body holds record numbers all the same.
write.sn2gwt(links, "mislabelled.gwt", shpfile = "layer", ind = "code")
write.sn2dat(links, "records.dat")
write.csv(links, "records.csv")
dput(listw2WB(listw), "geobugs.txt", control = "niceNames")

dense <- nb2mat(named, style = "B", zero.policy = TRUE)
Matrix::writeMM(Matrix::Matrix(unname(dense[, ]), sparse = TRUE), "matrix.mtx")
write.csv(dense, "rows_named.csv")
write.table(dense, "bare.txt", row.names = FALSE, col.names = FALSE)
foreign::write.dta(as.data.frame(unname(dense[, ])), "matrix.dta")
colnames(dense) <- code
write.csv(data.frame(dense), "x_prefixed.csv")
dimnames(dense) <- rep(list(paste("place", code)), 2)
write.table(dense, "names.txt")
write.csv2(data.frame(dense / pmax(rowSums(dense), 1)), "names_decimal_comma.csv")
