# Times one spatialreg lag fit, from a neighbour list to standard errors. Arguments: folder, n, kind of weights, method.
suppressMessages({ library(spdep); library(spatialreg) })
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
load_all <- function(name, what) {
  path <- file.path(arguments[1], name)
  readBin(path, what, file.size(path))
}
by_unit <- function(name, what) unname(split(load_all(name, what), rep(seq_len(n), load_all("counts.bin", "integer"))))
data <- as.data.frame(matrix(load_all("values.bin", "double"), n, dimnames = list(NULL, c("y", "x1", "x2", "x3"))))
neighbours <- structure(by_unit("neighbours.bin", "integer"), class = "nb", region.id = as.character(seq_len(n)),
                        sym = arguments[3] != "knn")
general <- if (arguments[3] == "decay") by_unit("weights.bin", "double")
set.seed(0)
seconds <- system.time(
  fit <- lagsarlm(y ~ x1 + x2 + x3, data, nb2listw(neighbours, glist = general), method = arguments[4])
)[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024
cat(sprintf('{"seconds": %f, "peak": %.0f, "estimate": %.10f, "version": "%s"}\n',
            seconds, peak, fit$rho, packageVersion("spatialreg")))
