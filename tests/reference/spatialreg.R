# Freezes R spatialreg's results on data/boston.shp into spatialreg.json. Run in this folder: Rscript spatialreg.R
suppressMessages({ library(sf); library(spdep); library(spatialreg); library(jsonlite) })
suppressMessages(sf_use_s2(FALSE))
tracts <- st_read("../../data/boston.shp", quiet = TRUE)
centres <- suppressWarnings(st_coordinates(st_centroid(st_geometry(tracts))))
queen <- poly2nb(tracts)
weights <- list(
  queen = nb2listw(queen),
  binary = nb2listw(queen, style = "B"),
  knn = nb2listw(knn2nb(knearneigh(centres, 5))),
  islands = nb2listw(dnearneigh(centres, 0, 0.03), zero.policy = TRUE)
)
formula <- log(value) ~ rooms + log(lowstatus) + crime

describe <- function(fit, listw, with_impacts) {
  # Rows: the coefficients in spdyn's order, then rho and lambda.
  spatial <- c(fit$rho, fit$lambda)
  effects <- if (with_impacts) unname(sapply(impacts(fit, listw = listw)[1:3], identity))
  list(params = unname(c(fit$coefficients, spatial)), std_errors = unname(c(fit$rest.se, fit$rho.se, fit$lambda.se)),
       sigma2 = fit$s2, loglik = c(fit$LL), impacts = effects, lm_error = c(fit$LMtest))
}

frozen <- list(version = as.character(packageVersion("spatialreg")))
for (kind in names(weights)) {
  listw <- weights[[kind]]
  tight <- list(tol.opt = 1e-12)
  fit <- function(estimator, ...) estimator(formula, tracts, listw, zero.policy = TRUE, ...)
  frozen[[kind]] <- list(
    SAR = describe(fit(lagsarlm, control = tight), listw, TRUE),
    SEM = describe(fit(errorsarlm, control = tight), listw, FALSE),
    SARAR = describe(fit(sacsarlm), listw, TRUE)
  )
  # With unscaled weights spatialreg also lags the intercept, which spdyn and spreg do not.
  if (kind != "binary") {
    frozen[[kind]]$`SAR durbin` <- describe(fit(lagsarlm, Durbin = TRUE, control = tight), listw, TRUE)
    frozen[[kind]]$`SEM durbin` <- describe(fit(errorsarlm, Durbin = TRUE, control = tight), listw, FALSE)
  }
}
writeLines(toJSON(frozen, digits = I(11), auto_unbox = TRUE, null = "null", pretty = TRUE), "spatialreg.json")
