# spatialreg's best predictor for held-out Boston tracts. Run in this folder: Rscript predictions.R
suppressMessages({ library(sf); library(spdep); library(spatialreg) })

tracts <- st_read("../../data/boston.shp", quiet = TRUE)
row.names(tracts) <- tracts$tract
held <- seq_len(nrow(tracts)) %% 7 == 0 | tracts$town == "Newton"
nearest <- function(layer) {
  centres <- st_coordinates(st_centroid(st_set_crs(st_geometry(layer), NA)))
  nb2listw(knn2nb(knearneigh(centres, 5), row.names = layer$tract))
}
table <- st_drop_geometry(tracts)
row.names(table) <- tracts$tract
best <- function(durbin) {
  fit <- lagsarlm(
    log(value) ~ rooms + log(lowstatus) + crime, table[!held, ], nearest(tracts[!held, ]),
    Durbin = durbin, control = list(tol.opt = 1e-12)
  )
  found <- predict(
    fit, table[held, ], nearest(tracts), pred.type = "BP", power = FALSE, zero.policy = TRUE
  )
  as.vector(found)
}
found <- data.frame(tract = tracts$tract[held], sar = best(FALSE), durbin = best(TRUE))
write.csv(format(found, digits = 12), "predictions.csv", row.names = FALSE)
