# Writes plm_covariances.json: clustered and Driscoll-Kraay covariances on the cigarette panel.
# Run from the root of the repository. The lags come from data/states.gpkg, by queen contiguity.
suppressMessages({library(plm); library(spdep)})
cigar <- read.csv("data/cigar.csv")
states <- sf::st_read("data/states.gpkg", quiet = TRUE)
w <- nb2mat(poly2nb(states))
cigar <- cigar[order(cigar$year, match(cigar$abbr, states$abbr)), ]
lagged <- function(values) as.vector(w %*% matrix(values, nrow(w)))
d <- with(cigar, data.frame(abbr, year, y = log(sales), p = log(price / cpi), i = log(ndi / cpi)))
d <- transform(d, wy = lagged(y), wp = lagged(p), wi = lagged(i), wwp = lagged(lagged(p)), wwi = lagged(lagged(i)))

numbers <- function(values) paste0("[", paste(sprintf("%.15g", values), collapse = ", "), "]")
entry <- function(name, formula, effect) {
  fit <- plm(formula, d, index = c("abbr", "year"), model = "within", effect = effect)
  found <- list(
    params = coef(fit),
    unit = vcovHC(fit, method = "arellano", type = "HC0"),
    period = vcovHC(fit, method = "arellano", type = "HC0", cluster = "time"),
    both = vcovDC(fit, type = "HC0"),
    scc = vcovSCC(fit),
    scc4 = vcovSCC(fit, maxlag = 4)
  )
  sprintf('"%s": {\n%s\n}', name, paste0('  "', names(found), '": ', sapply(found, numbers), collapse = ",\n"))
}
effects <- c(unit = "individual", time = "time", twoway = "twoways")
entries <- c(
  mapply(function(name, effect) entry(paste("ols", name), y ~ p + i, effect), names(effects), effects),
  mapply(function(name, effect) entry(paste("2sls", name), y ~ p + i + wy | p + i + wp + wi + wwp + wwi, effect),
         names(effects), effects)
)
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "tests/reference/plm_covariances.json")
