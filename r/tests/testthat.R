library(testthat)
library(aestan)

test_check("aestan")
