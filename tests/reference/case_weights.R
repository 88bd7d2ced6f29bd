# Freezes R's weighted fits of data/boston.shp into case_weights.json. Run in this folder: Rscript case_weights.R
suppressMessages({ library(sf); library(spdep); library(spatialreg); library(jsonlite); sf_use_s2(FALSE) })
tracts <- st_read("../../data/boston.shp", quiet = TRUE)
tracts$size <- 1 / (1 + tracts$crime)
formula <- log(value) ~ rooms + log(lowstatus) + crime
plain <- lm(formula, tracts, weights = size)
error <- errorsarlm(formula, tracts, nb2listw(poly2nb(tracts)), weights = size, control = list(tol.opt = 1e-12))
describe <- function(estimates, errors, loglik) list(estimates = unname(estimates), errors = unname(errors), loglik = c(loglik))
write_json(list(lm = describe(coef(plain), sqrt(diag(vcov(plain))), logLik(plain)),
                errorsarlm = describe(c(error$coefficients, error$lambda), error$rest.se, error$LL)),
           "case_weights.json", digits = NA, auto_unbox = TRUE)
