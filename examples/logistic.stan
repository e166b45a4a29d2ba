// Logistic regression without an intercept, under a wide Gaussian prior.
data {
  int<lower=0> N; // cases
  int<lower=1> D; // features
  matrix[N, D] X;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[D] beta;
}
model {
  y ~ bernoulli_logit_glm(X, 0, beta);
  beta ~ normal(0, 10);
}
