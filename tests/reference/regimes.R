# Freezes R's fits of data/boston.shp by regime into regimes.json. Run in this folder: Rscript regimes.R
suppressMessages({ library(sf); library(spdep); library(spatialreg); library(jsonlite); sf_use_s2(FALSE) })
tracts <- st_read("../../data/boston.shp", quiet = TRUE)
tracts$part <- factor(ifelse(startsWith(tracts$town, "Boston"), "city", "suburb"))
listw <- nb2listw(poly2nb(tracts))
formula <- log(value) ~ 0 + part / (rooms + log(lowstatus) + crime)
tight <- list(tol.opt = 1e-12)
describe <- function(fit) {
  # Each term's coefficient in the city is followed by that in the suburbs.
  apart <- kronecker(diag(4), t(c(1, -1)))
  terms <- names(fit$coefficients)
  at <- tail(seq_len(nrow(fit$resvar)), length(terms))
  gaps <- apart %*% fit$coefficients
  list(estimates = unname(c(fit$coefficients, fit$rho, fit$lambda)),
       errors = unname(c(fit$rest.se, fit$rho.se, fit$lambda.se)), loglik = c(fit$LL),
       chow = c(t(gaps) %*% solve(apart %*% fit$resvar[at, at] %*% t(apart), gaps)))
}

# The likelihood with a variance for each regime is the weighted one at its best ratio of weights.
weighted <- function(log_ratio) {
  tracts$size <- exp(log_ratio * (tracts$part == "city"))
  errorsarlm(formula, tracts, listw, weights = size, control = tight)
}
best <- optimize(function(each) c(weighted(each)$LL), c(-4, 4), maximum = TRUE, tol = 1e-9)$maximum
# stsls would lag a full set of dummies, which are collinear with their lags. It divides by n - k, and spdyn by n.
two_stage <- stsls(log(value) ~ part / (rooms + log(lowstatus) + crime), tracts, listw)
write_json(list(stsls = list(rho = unname(two_stage$coefficients[1]), error = sqrt(two_stage$var[1, 1] * two_stage$df / nrow(tracts))),
                SEM = describe(errorsarlm(formula, tracts, listw, control = tight)),
                SAR = describe(lagsarlm(formula, tracts, listw, control = tight)),
                variances = c(describe(weighted(best)), ratio = exp(-best))),
           "regimes.json", digits = NA, auto_unbox = TRUE)
