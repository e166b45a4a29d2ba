# Writes brms models for the scoreboard:  Rscript formulas.R FOLDER
# Every third one goes to FOLDER/held-out, which nothing may be tuned on, and the others to FOLDER/tuning.
# The data ship with R, brms, lme4, MASS, nlme and survival, but for those named sim_*, which are simulated.
suppressMessages(library(brms))

dataset <- function(package, name) {
  place <- new.env()
  utils::data(list = name, package = package, envir = place)
  frame <- as.data.frame(get(name, place))
  for (column in names(Filter(is.ordered, frame))) class(frame[[column]]) <- "factor"
  frame
}
standard <- function(x) (x - mean(x)) / sd(x)
model <- function(formula, data, ...) list(formula = formula, data = data, ...)

set.seed(1)
panel <- local({
  rows <- expand.grid(time = 1:12, unit = 1:30)
  x <- matrix(rnorm(nrow(rows) * 25), ncol = 25, dimnames = list(NULL, paste0("x", 1:25)))
  level <- rnorm(30, 0, 0.7)[rows$unit] + sin(rows$time / 3) + x[, 1] - x[, 2] / 2
  cbind(rows, x, y = rnorm(nrow(rows), level), count = rpois(nrow(rows), exp(level / 2)))
})
sparse_terms <- paste0("x", 1:25)
lattice <- local({
  cells <- expand.grid(east = 1:12, north = 1:12)
  cbind(cells, cell = factor(1:144), count = rpois(144, exp(1 + sin(cells$east / 3) * cos(cells$north / 4))))
})
touching <- 1 * (as.matrix(dist(lattice[1:2])) == 1)
dimnames(touching) <- list(1:144, 1:144)

sleep <- dataset("lme4", "sleepstudy")
rats <- transform(dataset("nlme", "BodyWeight"), week = standard(Time))
boys <- dataset("nlme", "Oxboys")
epilepsy <- dataset("MASS", "epil")
pupils <- subset(dataset("MASS", "nlschools"), as.integer(class) <= 50)

models <- list(
  sleep = model(Reaction ~ Days + (Days | Subject), sleep),
  herds = model(incidence | trials(size) ~ period + (1 | herd), dataset("lme4", "cbpp"), family = binomial()),
  teeth = model(distance ~ age * Sex + (age | Subject), transform(dataset("nlme", "Orthodont"), age = age - 11)),
  penicillin = model(diameter ~ (1 | plate) + (1 | sample), dataset("lme4", "Penicillin")),
  boys = model(height ~ age + I(age^2) + (age + I(age^2) | Subject), boys),
  pastes = model(strength ~ (1 | batch / cask), dataset("lme4", "Pastes")),
  inhaler = model(rating ~ period + carry + treat + (1 | subject), dataset("brms", "inhaler"), family = sratio()),
  kidney = model(time | cens(censored) ~ age + sex + disease + (1 | patient), dataset("brms", "kidney"), family = lognormal()),
  bacteria = model(y ~ trt + week + (week | ID), dataset("MASS", "bacteria"), family = bernoulli()),
  crash = model(bf(accel ~ s(times), sigma ~ s(times)), dataset("MASS", "mcycle")),
  pupils = model(lang ~ IQ + SES + (IQ | class), transform(pupils, IQ = standard(IQ), SES = standard(SES))),
  ozone = model(Ozone ~ s(Temp) + s(Wind) + (1 | Month), na.omit(dataset("datasets", "airquality")), family = Gamma("log")),
  rats = model(weight ~ week * Diet + (week | Rat), rats, family = student()),
  fits = model(y ~ lbase * trt + lage + V4 + (1 | subject), epilepsy, family = negbinomial()),
  cake = model(angle ~ recipe + temperature + (1 | recipe:replicate), dataset("lme4", "cake"), family = lognormal()),
  pines = model(
    bf(height ~ top * (1 - exp(-exp(rate) * age)), top ~ (1 | Seed), rate ~ 1, nl = TRUE), dataset("datasets", "Loblolly"),
    prior = prior(normal(100, 50), nlpar = top) + prior(normal(-3, 1), nlpar = rate)
  ),
  cress = model(
    bf(total.fruits ~ nutrient * amd + (1 | popu) + (1 | gen), hu ~ nutrient), transform(dataset("lme4", "Arabidopsis"), nutrient = factor(nutrient)),
    family = hurdle_lognormal()
  ),
  uptake = model(
    bf(uptake ~ top * conc / (exp(half) + conc), top + half ~ Type + (1 | Plant), nl = TRUE), dataset("datasets", "CO2"),
    prior = prior(normal(20, 20), nlpar = top) + prior(normal(2, 3), nlpar = half)
  ),
  machines = model(score ~ Machine + (0 + Machine | Worker), dataset("nlme", "Machines")),
  ovary = model(follicles ~ sin(angle) + cos(angle) + (1 | Mare) + ar(gr = Mare), transform(dataset("nlme", "Ovary"), angle = 2 * pi * Time)),
  litters = model(bf(weight ~ sex + Lsize + Treatment + (1 | Litter), sigma ~ Treatment + (1 | Litter)), dataset("nlme", "RatPupWeight")),
  lung = model(time | cens(2 - status) ~ age + sex + (1 | inst), na.omit(survival::lung[c("time", "status", "age", "sex", "inst")]), family = weibull()),
  flowers = model(bf(mvbind(Sepal.Length, Petal.Length) ~ Sepal.Width + (1 | p | Species)) + set_rescor(TRUE), dataset("datasets", "iris")),
  nile = model(flow ~ gp(year, k = 20, c = 1.3), data.frame(flow = as.numeric(Nile) / 100, year = 1:100)),
  cancer = model(ncases | trials(ncases + ncontrols) ~ mo(agegp) + mo(alcgp) + (1 | tobgp), datasets::esoph, family = binomial()),
  oats = model(yield ~ nitro + (1 | Block) + (1 | Block:Variety), dataset("nlme", "Oats"), family = skew_normal()),
  absence = model(Days ~ Eth + Sex + Lrn + (1 | Age) + (1 | child), transform(dataset("MASS", "quine"), child = seq_along(Days)), family = poisson()),
  dialysis = model(rate ~ QB + s(pressure, by = QB, k = 5) + (pressure | Subject), dataset("nlme", "Dialyzer")),
  sim_shrunk_panel = model(reformulate(c(sparse_terms, "s(time, k = 6)", "(1 | unit)"), "y"), panel, prior = prior(horseshoe(), class = b)),
  sim_shrunk_counts = model(
    reformulate(c(sparse_terms, "gp(time, k = 8, c = 1.5)", "(1 | unit)"), "count"), panel,
    family = poisson(), prior = prior(horseshoe(), class = b)
  ),
  sim_map = model(count ~ east + car(touching, gr = cell, type = "bym2"), lattice, family = poisson(), data2 = list(touching = touching)),
  sim_noisy_slopes = model(bf(y ~ x1 + x2 + s(time, k = 6) + (x1 | p | unit), sigma ~ (1 | p | unit)), panel),
  sim_serial_counts = model(count ~ x1 + x2 + (1 | unit) + ar(time, gr = unit), panel, family = poisson())
)

for (number in seq_along(models)) {
  part <- if (number %% 3) "tuning" else "held-out"
  folder <- file.path(commandArgs(TRUE)[1], part, names(models)[number])
  dir.create(folder, showWarnings = FALSE, recursive = TRUE)
  arguments <- models[[number]]
  cat(do.call(make_stancode, c(arguments, backend = "cmdstanr")), file = file.path(folder, "model.stan"))
  cmdstanr::write_stan_json(unclass(do.call(make_standata, arguments)), file.path(folder, "data.json"))
}
