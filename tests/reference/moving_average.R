# Freezes R's moving-average fits of data/boston.shp into moving_average.json. Run in this folder: Rscript moving_average.R
suppressMessages({ library(sf); library(spdep); library(spatialreg); library(jsonlite); sf_use_s2(FALSE) })
tracts <- st_read("../../data/boston.shp", quiet = TRUE)
formula <- log(value) ~ rooms + log(lowstatus) + crime
describe <- function(size) {
  tracts$size <- size
  fit <- spautolm(formula, tracts, nb2listw(poly2nb(tracts)), weights = size, family = "SMA",
                  control = list(tol.opt = 1e-12))
  list(estimates = unname(c(fit$fit$coefficients, fit$lambda)), errors = unname(summary(fit)$Coef[, 2]),
       sigma2 = fit$fit$s2, loglik = c(fit$LL))
}
write_json(list(plain = describe(1), weighted = describe(1 / (1 + tracts$crime))),
           "moving_average.json", digits = NA, auto_unbox = TRUE)
