# Stan through rstan. Arguments: the Stan file, a JSON file of data and settings, and a folder for the draws.
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(arguments[2])
restore <- function(entries) lapply(entries, function(e) if (length(e$shape)) array(as.numeric(e$values), e$shape) else e$values)

compiling <- system.time(model <- stan_model(arguments[1], boost_lib = job$boost))[["elapsed"]]
fit <- sampling(
  model, restore(job$data), pars = job$reported, init = rep(list(restore(job$starts)), job$chains), seed = 1,
  chains = job$chains, cores = job$cores, warmup = job$warmup, iter = job$warmup + job$draws, refresh = 0
)
finished <- as.numeric(Sys.time())
draws <- as.array(fit)
writeBin(as.vector(draws), file.path(arguments[3], "draws.bin"))
seconds <- colSums(get_elapsed_time(fit)) / min(job$cores, job$chains)
record <- list(
  names = dimnames(draws)[[3]], warming = seconds[["warmup"]], sampling = seconds[["sample"]], compiling = compiling,
  finished = finished
)
jsonlite::write_json(record, file.path(arguments[3], "record.json"), auto_unbox = TRUE, digits = NA)
