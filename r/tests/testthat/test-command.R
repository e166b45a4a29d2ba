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
      "--seed=4000000000"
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

test_that("chain ids and seeds for each chain all count towards the seed", {
  seed_of <- function(...) grep("^--seed=", arguments_of(run(chains = 2, ...)), value = TRUE)
  expect_equal(seed_of(seed = 5, chain_ids = 1:2), "--seed=5")
  expect_equal(seed_of(seed = "5", chain_id = 3), seed_of(seed = 5, chain_ids = 3:4))
  seeds <- c(seed_of(seed = 5, chain_id = 3), seed_of(seed = 4:5), seed_of(seed = c(6, 5)))
  expect_length(unique(c("--seed=5", seeds)), 4)
})

test_that("init_r is the radius for what init leaves out", {
  expect_flags(run(init = "random", init_r = 0.5), "--inits=0.5")
  expect_flags(run(init = "a.json", init_r = 0.5), c("--inits=a.json", "--inits=0.5"))
  expect_equal(grep("^--inits", arguments_of(run(init = 0, init_r = 1)), value = TRUE), "--inits=0")
})

test_that("a run that stops keeps its checkpoint beyond the session", {
  local_command(c(
    "for word; do case $word in --output=*) file=${word#*=}.partial;; esac; done",
    ": > \"$file\"; echo \"Error: Saved in $file\" >&2; exit 1"
  ))
  file <- sub("Saved in ", "", conditionMessage(expect_error(run(), "Saved in")))
  expect_true(file.exists(file))
  expect_false(startsWith(file, normalizePath(tempdir())))
  if (startsWith(basename(dirname(file)), "aestan-")) unlink(dirname(file), recursive = TRUE)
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
  expect_error(run(thin = 1:2), "`thin` is 1:2. Give one value")
  expect_error(run(chain_ids = c(1, 1, 2, 3)), "`chain_ids` is")
  expect_error(run(seed = 1:2), "`seed` is 1:2")
  expect_error(run(sample_file = file.path(tempfile(), "a.csv")), "another `sample_file`")
  expect_error(need("absent.package"), "absent.package, which does not load")
  expect_message(expect_error(run(adapt_engaged = FALSE)), "no use for `adapt_engaged`")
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
    "Use `aestan resume --ess 9\n  --draws 4000`." = "Use `ess = 9` and `iter - warmup = 4000`.",
    "--no-volume-correction, --engine\n  auto" = "`volume_correction = FALSE`, `engine = \"auto\"`",
    "See a--b and `aestan report --var b`." = "See a--b and `aestan report --var b`."
  )
  expect_equal(in_r_terms(names(advice), "iter - warmup"), unname(advice))
})
