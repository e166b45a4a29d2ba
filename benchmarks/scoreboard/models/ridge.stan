// A regression on collinear columns, with a learned prior scale.
data {
  int N, D;
  matrix[N, D] X;
  vector[N] y;
}
parameters {
  vector[D] beta;
  real<lower=0> tau, sigma;
}
model {
  [tau, sigma] ~ normal(0, 2);
  beta ~ normal(0, tau);
  y ~ normal(X * beta, sigma);
}
