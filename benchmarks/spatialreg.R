# Times one spatialreg fit, from a neighbour list to standard errors. Arguments: folder, n, lag or error, method.
suppressMessages({ library(spdep); library(spatialreg) })
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
load_all <- function(name, what) {
  path <- file.path(arguments[1], name)
  readBin(path, what, file.size(path))
}
data <- as.data.frame(matrix(load_all("values.bin", "double"), n, dimnames = list(NULL, c("y", "x1", "x2", "x3"))))
neighbours <- unname(split(load_all("neighbours.bin", "integer"), rep(seq_len(n), load_all("counts.bin", "integer"))))
neighbours <- structure(neighbours, class = "nb", region.id = as.character(seq_len(n)), sym = TRUE)
estimator <- if (arguments[3] == "lag") lagsarlm else errorsarlm
set.seed(0)
seconds <- system.time(fit <- estimator(y ~ x1 + x2 + x3, data, nb2listw(neighbours), method = arguments[4]))[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024
cat(sprintf('{"seconds": %f, "peak": %.0f, "estimate": %.10f, "version": "%s"}\n',
            seconds, peak, c(fit$rho, fit$lambda), packageVersion("spatialreg")))
