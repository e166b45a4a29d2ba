run <- function(...) run_aestan(list(code = "model {}"), NULL, list(...), "iter_sampling")

test_that("a missing, broken or old command is named, with the remedy", {
  withr::with_envvar(c(AESTAN_COMMAND = "", PATH = withr::local_tempdir()), {
    expect_error(run(), "not on R's PATH.*pip install.*AESTAN_COMMAND", class = "aestan_error")
  })
  withr::with_envvar(c(AESTAN_COMMAND = tempdir()), expect_error(run(), "which is no program"))
  path <- local_command("")
  writeLines(c("#!/bin/sh", "echo Usage"), path)
  expect_error(run(), "is older than this package")
  writeLines(c("#!/bin/sh", "echo No module named click >&2; exit 1"), path)
  expect_error(run(), "does not start.*No module named click")
  writeLines("#!/gone/python", path)
  expect_error(run(), "does not start", class = "aestan_error")
})

test_that("options pass through as text", {
  text <- "--a b; $(c) 'd'"
  expect_flags(
    run(ess = 1e5, like = text, vars = c("a", "b"), volume_correction = FALSE, seed = 4e9),
    c(
      "--ess=100000", paste0("--like=", text), "--var=a", "--var=b", "--no-volume-correction",
      "--seed=4000000000", "--engine=embedded"
    )
  )
  expect_flags(
    run(parallel_chains = 2, threads_per_chain = 3), c("--cores=6", "--threads-per-chain=3")
  )
  withr::with_options(list(OutDec = ","), expect_flags(run(init = 0.5), "--inits=0.5"))
})

test_that("set.seed() sets the seed", {
  drawn <- function(start) {
    grep("^--seed=", arguments_of(withr::with_seed(start, run(seed = NA))), value = TRUE)
  }
  expect_identical(drawn(1), drawn(1))
  expect_false(drawn(1) == drawn(2))
})

test_that("bad arguments are refused by name", {
  local_command("exit 1")
  expect_error(run(chains = 1.5), "`chains` is 1.5")
  expect_error(run(ess = list(1)), "`ess` is list")
  expect_error(run(draws = 1, iter_sampling = 2), "`draws` and `iter_sampling`")
  expect_error(run(init = list(list(a = 1))), "each of the 4 chains")
  expect_error(run(output_dir = tempfile()), "folder that exists")
  expect_error(run(like = 3), "`like` must be a path, or a fit")
  expect_error(run(3), "needs a name")
})

test_that("progress shows while the command runs, and its error arrives whole", {
  path <- local_command(c(
    "echo Sampling >&2",
    "until [ -e \"$0.seen\" ]; do sleep 0.05; done",
    "printf 'Error: It broke.\\nUse --engine cmdstan.' >&2; exit 2"
  ))
  seen <- function(message) {
    if (conditionMessage(message) == "Sampling\n") file.create(paste0(path, ".seen"))
    invokeRestart("muffleMessage")
  }
  error <- expect_error(withCallingHandlers(run(), message = seen), class = "aestan_error")
  expect_equal(conditionMessage(error), "It broke.\nUse `engine = \"cmdstan\"`.")
  expect_equal(error$status, 2)
  expect_silent(expect_error(run(refresh = 0), "It broke"))
})

test_that("a killed command is an error", {
  local_command("kill -9 $$")
  expect_error(run(), "ended by signal 9")
})

test_that("an interrupt lets the command save, and stays an interrupt", {
  ignores_interrupts <- tryCatch(
    tools::pskill(Sys.getpid(), tools::SIGINT) && is.null(Sys.sleep(1)),
    interrupt = function(...) FALSE
  )
  skip_if(ignores_interrupts, "R ignores interrupts, as a background job does")
  local_command(c(
    "trap 'echo Saved in fit.nc >&2; exit 130' INT",
    "sleep 1; kill -INT $PPID", # once R is waiting for it
    "for wait in $(seq 600); do sleep 0.05; done"
  ))
  expect_message(ending <- tryCatch(run(), interrupt = function(...) "interrupt"), "Saved in fit")
  expect_equal(ending, "interrupt")
})

test_that("advice names R's arguments, and leaves paths and other commands alone", {
  advice <- c(
    "Try --adapt-delta 0.95, or --max-depth." = "Try `adapt_delta = 0.95`, or `max_treedepth`.",
    "Add draws with `aestan resume --draws`." = "Add draws with `iter`.",
    "Use `aestan resume --draws 4000`." = "Use `iter - warmup = 4000`.",
    "See a--b and `aestan report --var b`." = "See a--b and `aestan report --var b`."
  )
  expect_equal(in_r_terms(names(advice), "iter - warmup"), unname(advice))
})
