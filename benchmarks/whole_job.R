# The whole job in R: a shapefile to a fit with impacts, a GeoPackage and a map. Argument: the shapefile.
suppressMessages({ library(sf); library(spdep); library(spatialreg) })
layer <- st_read(commandArgs(TRUE)[1], quiet = TRUE)
weights <- nb2listw(poly2nb(layer))
fit <- lagsarlm(y ~ x1 + x2 + x3, st_drop_geometry(layer), weights, method = "Matrix")
print(impacts(fit, tr = trW(as(weights, "CsparseMatrix"), type = "MC")))
layer$fitted <- fit$fitted.values
layer$residual <- fit$residuals
st_write(layer, "o.gpkg", quiet = TRUE)
png("o.png", 1125, 1125)
plot(layer["residual"], border = NA)
invisible(dev.off())
