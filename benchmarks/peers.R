# One maximum likelihood fit by glmmTMB or lme4, for run.py.
# Usage: Rscript peers.R PEER MODEL DATA.csv FORMULA CORES OUT.csv
arguments <- as.list(commandArgs(trailingOnly = TRUE))
names(arguments) <- c("peer", "model", "data", "formula", "cores", "out")
book <- read.csv(arguments$data, stringsAsFactors = TRUE)
formula <- as.formula(paste("claims ~", arguments$formula, "+ offset(log_exposure) + (1 | policy)"))
negative_binomial <- arguments$model == "nb_shared"
suppressMessages(library(arguments$peer, character.only = TRUE))

warned <- FALSE
note <- function(w) warned <<- warned || grepl("converge", conditionMessage(w))
started <- Sys.time()
withCallingHandlers(if (arguments$peer == "glmmTMB") {
  control <- glmmTMBControl(parallel = as.integer(arguments$cores))
  fit <- glmmTMB(formula, book, family = if (negative_binomial) nbinom2 else poisson, control = control)
  beta <- fixef(fit)$cond
  sigma2 <- VarCorr(fit)$cond$policy[1]
} else {
  # lme4's own advice for speed. It has no way to use a second core.
  control <- glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
  fit <- if (negative_binomial) {
    glmer.nb(formula, book, control = control, nb.control = control)
  } else {
    glmer(formula, book, family = poisson, control = control)
  }
  beta <- fixef(fit)
  sigma2 <- VarCorr(fit)$policy[1]
}, warning = note)
seconds <- as.numeric(Sys.time() - started, units = "secs")
values <- c(seconds = seconds, warned = warned, beta, sigma2 = sigma2)
write.csv(data.frame(name = names(values), value = values), arguments$out, row.names = FALSE)
